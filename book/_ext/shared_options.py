"""Describe each shared option on one page, and only name it under each estimator."""

import inspect
import re

from docutils.nodes import Node
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import mislib
from mislib.core.options import OPTIONS
from mislib.core.parameter_docs import OPTION_ENTRIES
from mislib.registry import METHODS

_ENTRY = re.compile(r"^(\w+) : .*\n((?:    .*\n)+)", re.MULTILINE)


def takers() -> dict[str, list[str]]:
    """Return the shared options that each estimator takes."""
    compare = inspect.signature(mislib.compare).parameters
    taken = {name: METHODS[name].takes for name in sorted(METHODS)}
    return {
        name: [one for one in OPTIONS if one in own]
        for name, own in (taken | {"compare": list(compare)}).items()
    }


def shortened(text: str, options: list[str]) -> str:
    """Put one line of links in place of the shared entries. A method's own entry stays."""
    links = ", ".join(f":ref:`{name} <option-{name}>`" for name in options)

    def drop(entry: re.Match[str]) -> str:
        is_shared = (
            entry[1] in options and entry[0].rstrip() == OPTION_ENTRIES[entry[1]]
        )
        return "" if is_shared else entry[0]

    line = f"\nShared options\n    {links}\n\nReturns\n"
    return _ENTRY.sub(drop, text).replace("\n\nReturns\n", line, 1)


def shorten(
    app: Sphinx, what: str, name: str, thing: object, flags: object, lines: list[str]
) -> None:
    """Shorten an estimator's docstring."""
    if options := takers().get(name.removeprefix("mislib.")):
        lines[:] = shortened("\n".join(lines), options).split("\n")


def table() -> str:
    """Lay out which method takes which option, leaving out those that all take."""
    taken = takers()
    names = [one for one in OPTIONS if any(one not in own for own in taken.values())]
    rows = [["Method", *(f"`{name}`" for name in names)], ["---"] * (len(names) + 1)]
    rows += [
        [
            f"{{func}}`~mislib.{method}`",
            *("yes" if one in own else "no" for one in names),
        ]
        for method, own in taken.items()
    ]
    every = ", ".join(f"`{name}`" for name in OPTIONS if name not in names)
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"Every method takes {every}. The table has the other options.\n\n{lines}"


class OptionsTable(SphinxDirective):
    """The table of methods and options."""

    def run(self) -> list[Node]:
        """Parse the table."""
        return self.parse_text_to_nodes(table())


class SharedOptions(SphinxDirective):
    """One section for each option."""

    def run(self) -> list[Node]:
        """Write the sections as Markdown, and parse them."""
        lines, taken = [], takers()
        for name, option in OPTIONS.items():
            who = "Every method takes it."
            if any(name not in own for own in taken.values()):
                who = f"A method that refuses it does so because {option.refusal}."
            default = "" if option.default is None else f", default {option.default}"
            lines += [f"(option-{name})=", f"## `{name}`"]
            kind, text = OPTION_ENTRIES[name].removeprefix(f"{name} : ").split("\n", 1)
            lines += [f"*{kind}{default}*. {' '.join(text.split())}", who]
        return self.parse_text_to_nodes("\n\n".join(lines), allow_section_headings=True)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.setup_extension("sphinx.ext.autodoc")
    app.add_directive("shared-options", SharedOptions)
    app.add_directive("options-table", OptionsTable)
    # Before napoleon, which rewrites the entries.
    app.connect("autodoc-process-docstring", shorten, priority=400)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
