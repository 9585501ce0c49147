"""Say on each folded cell's bar what it holds. A first comment overrides that."""

import ast

from docutils import nodes
from numbering import statement
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.transforms.post_transforms import SphinxPostTransform


def _has(cell: nodes.container, markup: str) -> bool:
    return any(markup in raw.astext() for raw in cell.findall(nodes.raw))


def _is_drawing(cell: nodes.container) -> bool:
    return cell.next_node(nodes.figure) is not None or _has(cell, "mislib-slider")


def name(env: BuildEnvironment, cell: nodes.container) -> str:
    """Return the words for a cell's bar."""
    code = cell.next_node(nodes.literal_block).astext()
    labels = [one[6:] for one in cell["ids"] if one.startswith("check-")]
    body = ast.parse(code).body
    functions = [one.name for one in body if isinstance(one, ast.FunctionDef)]
    is_folded_whole = cell["hide_mode"] == "all"
    if labels:
        return "Check of " + " and ".join(sorted(statement(env, one) for one in labels))
    if code.startswith("# "):
        return code.partition("\n")[0][2:].replace("`", "")
    if _is_drawing(cell):
        return "Another figure" if is_folded_whole else "Code for this figure"
    if _has(cell, "<table"):
        return "More tables" if is_folded_whole else "Code for this table"
    if not is_folded_whole:
        return "Code for this result"
    if "import mislib" in code or "from mislib" in code:
        return "Imports"
    if functions:
        return "Code for " + ", ".join(functions)
    has_check = any(
        isinstance(one, ast.Assert) for top in body for one in ast.walk(top)
    )
    return "Check of the text" if has_check else "Code for the numbers in the text"


class NameFolds(SphinxPostTransform):
    """Runs just before the cells are folded."""

    default_priority = 190

    def run(self, **_: object) -> None:
        """Name each bar, and mark the cells whose figure should stand above it."""
        for cell in self.document.findall(nodes.container):
            if cell.get("hide_mode"):
                cell["prompt_show"] = cell["prompt_hide"] = name(self.env, cell)
                if cell["hide_mode"] == "input" and _is_drawing(cell):
                    cell["classes"].append("figure-first")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.add_post_transform(NameFolds)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
