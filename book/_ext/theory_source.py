"""Show functions of `mislib.theory` as they stand in the library: ``{theory} NAME ...``."""

import ast
import inspect
import re
from collections.abc import Callable
from html import escape

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from mislib import theory

FIRST_ON_A_PAGE = (
    " These functions check nothing, so give real data to the estimators."
    " The {doc}`notation </book/notation>` lists their symbols."
    " Copying adds their imports."
)


def needs(source: str) -> list[str]:
    """Return the functions that a function calls, or that make its moments."""
    body = source.rpartition('"""')[2]
    names = re.findall(r"(?<![\w.])(\w+)\(", body) + ["cell_moments"] * (
        "E: dict" in source
    )
    return [name for name in names if inspect.isfunction(vars(theory).get(name))]


def imports(functions: list[Callable], code: str) -> str:
    """Return the lines that `code`, the functions' source, needs before it."""
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    used -= {function.__name__ for function in functions}
    lines = set()
    for module in {inspect.getmodule(function) for function in functions}:
        outside = {}
        for node in ast.parse(inspect.getsource(module)).body:
            if isinstance(node, ast.Import):
                outside[node.names[0].asname] = ast.unparse(node)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                outside |= {one.name: ast.unparse(node) for one in node.names}
        for name in used & vars(module).keys():
            home = "mislib.theory" if hasattr(theory, name) else module.__name__
            lines.add(outside.get(name, f"from {home} import {name}"))
    return "".join(f"{line}\n" for line in sorted(lines))


class TheorySource(SphinxDirective):
    """The functions' source, under a line that links to them and to what they need."""

    required_arguments = 1
    final_argument_whitespace = True

    def run(self) -> list[nodes.Node]:
        """Read the source from the library itself, so that it cannot go stale."""
        names = self.arguments[0].split()
        functions = [getattr(theory, name) for name in names]
        sources = [inspect.getsource(function) for function in functions]
        for function in functions:
            self.env.note_dependency(inspect.getfile(function))

        def listed(some: list[str]) -> str:
            return ", ".join(f"`theory.{name}`" for name in dict.fromkeys(some))

        caption = f"From the library: {listed(names)}."
        if others := [n for text in sources for n in needs(text) if n not in names]:
            caption += f" See also {listed(others)}."
        if not self.env.temp_data.get("has_shown_theory"):
            self.env.temp_data["has_shown_theory"] = True
            caption += FIRST_ON_A_PAGE
        code = "\n\n".join(sources).rstrip()
        block = nodes.literal_block(code, code, language="python")
        # copy-imports.js hands these to the copy button.
        needed = (
            f'<span class="imports" hidden>{escape(imports(functions, code))}</span>'
        )
        hidden = nodes.raw("", needed, format="html")
        parts = [*self.parse_text_to_nodes(caption), block, hidden]
        return [nodes.container("", *parts, classes=["theory-source"])]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.add_directive("theory", TheorySource)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
