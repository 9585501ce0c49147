"""Make a notebook that plain Jupyter can show, from a built page and its executed cells.

The prose is converted from the page, where every number, reference and citation is
already resolved. The code and its outputs are those of the build, unchanged.
"""

import re
from urllib.parse import urljoin, urlsplit

import nbformat
from bs4 import BeautifulSoup, Tag
from markdownify import MarkdownConverter
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

INSTALL = """\
# Run this first. It installs the book's library, unless you have it already.
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urljoin

SITE = "{site}"  # The book's address. If the install fails, check it.
if not all(map(find_spec, {packages})):
    wheel = urljoin(Path.cwd().as_uri() + "/", SITE + "{wheel}")
    %pip install --quiet "mislib[chapters] @ {{wheel}}"

import mislib"""
PREFACE = (
    "This is [a page]({address}) of the book *Misreported Treatments*. Run its cells in "
    "order, folded ones included. Numbers in the prose are those of the published page."
)
ANSWER = "**Your answer.** Write here, and use the next cell for code."
_CELL = "NEXTCODECELL"


class _Prose(MarkdownConverter):
    """Markdown with dollar math, and statements as quotations."""

    def escape(self, text: str, parent_tags: set[str]) -> str:
        return super().escape(text, parent_tags).replace("$", r"\\$")

    def convert_span(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"${_tex(el)}$" if "math" in el.get_attribute_list("class") else text

    def convert_div(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        classes = el.get_attribute_list("class")
        if "math" in classes:
            number = el.select_one(".eqno")
            tag = rf" \tag{{{number.extract().text.strip('()')}}}" if number else ""
            return f"\n\n$${_tex(el)}{tag}$$\n\n"
        if "admonition" in classes and _CELL not in text:
            return self.convert_blockquote(el, text, parent_tags)
        return super().convert_div(el, text, parent_tags)

    def convert_p(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        text = " ".join(text.split())
        if "admonition-title" in el.get_attribute_list("class"):
            text = f"**{text}**"
        return super().convert_p(el, text, parent_tags)

    def convert_summary(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        if (first := el.find_next("p")) and first.find_parent(class_="proof"):
            return ""  # A proof has its own title.
        return f"\n\n*Optional: {' '.join(text.split())}*\n\n"

    def convert_dd(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"\n\n{text.strip()}\n\n"

    def convert_dt(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"\n\n**{text.strip()}**\n\n"


def _tex(element: Tag) -> str:
    """Return math on one line, so that it survives inside a quotation or a list."""
    tex = " ".join(element.text.split())[2:-2].strip()
    # Sphinx wraps a display of several lines in an environment that cannot be tagged.
    return re.sub(r"^\\begin\{split\}(.*)\\end\{split\}$", r"\1", tex).strip()


def _point_links_at(site: str, page: str, article: Tag) -> None:
    for link in article.select("a[href]"):
        del link["title"]
        if not urlsplit(href := str(link["href"])).scheme:
            link["href"] = site + urljoin(f"/{page}.html", href).lstrip("/")


def _copy(program: nbformat.NotebookNode) -> nbformat.NotebookNode:
    cell = new_code_cell(program.source, outputs=program.outputs)
    cell.execution_count = program.execution_count
    if any(
        tag.endswith(("-input", "-cell")) for tag in program.metadata.get("tags", [])
    ):
        cell.metadata["jupyter"] = {"source_hidden": True}
    return cell


def convert(
    page: str,
    html: str,
    executed: nbformat.NotebookNode,
    *,
    site: str,
    install: str,
    solutions: bool,
) -> nbformat.NotebookNode:
    """Join a page's prose with its cells. Without `solutions`, leave room for answers."""
    soup = BeautifulSoup(html, "html.parser")
    article = soup.select_one("article.bd-article")
    assert article is not None
    for chrome in article.select(".headerlink, [hidden]"):
        chrome.decompose()
    programs = [cell for cell in executed.cells if cell.cell_type == "code"]
    boxes = article.select("div.cell")
    for number, (box, _) in enumerate(zip(boxes, programs, strict=True)):
        marker = soup.new_tag("p", string=f"{_CELL}{number}")
        box.replace_with(marker, *box.select("figcaption p"))
    for solution in [] if solutions else article.select("div.solution"):
        solution.replace_with(soup.new_tag("p", string=_CELL))
    cited = {str(link["title"]) for link in article.select(".bibtex-citation a[title]")}
    _point_links_at(site, page, article)

    markdown = _Prose(heading_style="ATX").convert_soup(article)
    first, *rest = re.split(rf"{_CELL}(\d*)", re.sub(r"\n{3,}", "\n\n", markdown))
    title, _, introduction = first.strip().partition("\n")
    preface = PREFACE.format(address=f"{site}{page}.html")
    opening = new_markdown_cell(f"{title}\n\n{preface}\n{introduction}")
    cells = [new_code_cell(install), opening]
    for number, prose in zip(rest[::2], rest[1::2], strict=True):
        if number:
            cells.append(_copy(programs[int(number)]))
        else:
            cells += [new_markdown_cell(ANSWER), new_code_cell()]
        if prose.strip():
            cells.append(new_markdown_cell(prose.strip()))
    if cited:
        works = "\n".join(f"- {work}" for work in sorted(cited))
        cells.append(new_markdown_cell(f"## References\n\n{works}"))
    kernel = {"kernelspec": executed.metadata["kernelspec"]}
    return new_notebook(cells=cells, metadata=kernel | {"mislib": {"site": site}})
