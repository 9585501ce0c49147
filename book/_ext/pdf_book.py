"""Arrange the book for LaTeX: the site's numbers, open proofs, and solutions at the back.

Every number is copied from the site's own tables, and none is left to LaTeX's counters.
"""

from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from numbering import number, statement
from pdf_outputs import latex
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx_exercise.nodes import exercise_enumerable_node, solution_node
from sphinx_proof.nodes import NODE_TYPES, proof_node

STYLE = Path(__file__).with_name("misreported.sty")


def tex(code: str) -> nodes.raw:
    """Return a node that is written as it stands."""
    return nodes.raw("", code, format="latex")


def section(title: str, *children: nodes.Node) -> nodes.section:
    """Return a section with a plain title."""
    return nodes.section("", nodes.title("", title), *children)


def page_of(node: nodes.Element) -> str:
    """Return the name of the page that a node of the joined book came from."""
    while "docname" not in node:
        node = node.parent
    return node["docname"]


def contents(box: nodes.Element) -> Iterator[nodes.Node]:
    """Yield what a box holds, without its title or the section that wraps its text."""
    for child in box.children:
        if isinstance(child, nodes.section):
            yield from child.children
        elif not isinstance(child, nodes.title):
            yield child


def swap(old: nodes.Element, *new: nodes.Node) -> None:
    """Replace a node, without handing its anchors and classes on."""
    old.parent.replace(old, list(new))


class PdfBook(SphinxPostTransform):
    """Runs on the whole book, once its references are resolved."""

    default_priority = 700
    formats = ("latex",)

    def every(self, *kinds: type) -> list:
        """List the nodes of these kinds, so that the tree may be changed."""
        return list(self.document.findall(lambda node: isinstance(node, kinds)))

    def run(self, **_: object) -> None:
        """Take each step in turn."""
        self.set_cells()
        self.open_folds()
        self.copy_numbers()
        self.box_statements()
        self.size_columns()
        self.list_works()
        self.arrange(self.take_solutions())

    def set_cells(self) -> None:
        """Keep every output. Name the code that is folded, if the text may speak of it."""
        for raw in self.every(nodes.raw):
            if raw["format"] == "html":
                swap(raw, tex(latex(raw.astext(), Path(self.app.outdir))))
        for cell in self.every(nodes.container):
            if cell.get("hide_mode"):
                del cell[0]
                if cell["ids"] or not cell.children:
                    note = nodes.paragraph("", f"Online: {cell['prompt_show']}")
                    cell.insert(0, nodes.container("", note, classes=["folded"]))

    def open_folds(self) -> None:
        """Drop the title of a fold that starts with a proof, and mark each proof."""
        for fold in self.every(nodes.container):
            if fold.get("design_component") == "dropdown" and isinstance(
                fold[1], proof_node
            ):
                del fold[0]
        for proof in self.every(proof_node):
            *targets, box = proof.children
            start = box[0][0].astext().removeprefix("Proof. ")
            box[0][:1] = [nodes.strong("", "Proof."), nodes.Text(f" {start}")]
            box.append(tex(r"\closeproof"))
            swap(proof, tex(r"\par"), *targets, *box.children)

    def copy_numbers(self) -> None:
        """Give figures, equations and references to them the numbers of the site."""
        for figure in self.every(nodes.figure):
            place = number(self.env, page_of(figure), "figure", figure["ids"][0])
            swap(figure, tex(rf"\renewcommand\thefigure{{{place}}}"), figure)
        for math in self.every(nodes.math_block):
            if math.get("label"):
                place = number(self.env, page_of(math), "displaymath", math["ids"][0])
                swap(math, tex(rf"\renewcommand\theequation{{{place}}}"), math)
        for link in self.every(addnodes.number_reference):
            where = {key: link[key] for key in ("refid", "refuri") if key in link}
            swap(link, nodes.reference("", link.astext(), internal=True, **where))

    def box_statements(self) -> None:
        """Put each statement and exercise in a box, under its number."""
        for old in self.every(*NODE_TYPES.values(), exercise_enumerable_node):
            label, title, body = old["label"], old[0], list(contents(old))
            if isinstance(old, exercise_enumerable_node):
                body.append(tex(rf"\solutionpage{{{label}}}"))
            else:
                title.insert(0, nodes.Text(statement(self.env, label)))
            swap(old, nodes.target(ids=[label]), nodes.admonition("", title, *body))

    def size_columns(self) -> None:
        """Share out a written table's width by its text, and let it break across pages."""
        for table in self.every(nodes.table):
            rows = list(table.findall(nodes.row))
            for k, column in enumerate(table.findall(nodes.colspec)):
                texts = [row[k].astext() for row in rows]
                word = max(len(word) for text in texts for word in [*text.split(), ""])
                column["colwidth"] = 6 + max(
                    min(word, 24), min(max(map(len, texts)), 50)
                )
            table["classes"] = ["colwidths-given", "longtable"]

    def list_works(self) -> None:
        """Leave each work under its heading, where Sphinx would gather them at the end."""
        for work in self.every(nodes.citation):
            anchor = rf"\hypertarget{{cite.{work['docname']}:{work['ids'][0]}}}{{}}"
            work[1].insert(0, tex(rf"\hangindent=1.5em {anchor}"))
            swap(work, work[1])

    def take_solutions(self) -> nodes.section:
        """Remove the solutions, and return them as a chapter."""
        pages: dict[str, nodes.section] = {}
        for solution in self.every(solution_node):
            page, label = page_of(solution), solution["target_label"]
            (chapter,) = self.env.toc_secnumbers[page][""]
            heading = f"{chapter}. {self.env.titles[page].astext()}"
            title = f"Solution to Exercise {number(self.env, page, 'exercise', label)}"
            # Anchors inside a solution are named after its own page.
            body = addnodes.start_of_file("", *contents(solution), docname=page)
            pages.setdefault(page, section(heading)).extend(
                [tex(rf"\solutiontitle{{{label}}}{{{title}}}"), body]
            )
            swap(solution)
        return section("Solutions", *pages.values())

    def arrange(self, solutions: nodes.section) -> None:
        """Put the pages into Parts, and number only the chapters that the site does."""
        welcome = self.document.next_node(nodes.section)
        files = {file["docname"]: file for file in self.every(addnodes.start_of_file)}
        for wrapper in self.every(nodes.compound):
            if page_of(wrapper) == self.config.root_doc:
                swap(wrapper)
        book = section(self.config.project, tex(r"\unnumbered"), welcome)
        for part in self.env.external_site_map.root.subtrees:
            book += tex(rf"\unnumbered\part{{{part.caption}}}")
            for page in part.files():
                (chapter,) = self.env.toc_secnumbers.get(page, {}).get("") or (None,)
                book += tex(rf"\numbered{{{chapter}}}" if chapter else r"\unnumbered")
                book += files[page]
        book += [tex(r"\bookmarksetup{startatroot}"), solutions]
        self.document[:] = [book]


def configure(app: Sphinx, config: Config) -> None:
    """Set the page, and leave the rest to the style file."""
    config.latex_additional_files = [str(STYLE)]
    config.latex_domain_indices = config.latex_use_xindy = False
    config.latex_table_style = ["booktabs"]
    config.latex_elements = {
        "papersize": "a4paper",
        "extraclassoptions": "openany,oneside",
        "figure_align": "H",
        "fncychap": "",
        "fontpkg": "",
        "makeindex": "",
        "printindex": "",
        "tableofcontents": r"\renewcommand\contentsname{Contents}\sphinxtableofcontents",
        "preamble": rf"\usepackage{{{STYLE.stem}}}",
    }


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("config-inited", configure)
    app.add_post_transform(PdfBook)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
