"""Spell out the headings of the tables that cells print, by ``reference/headings.toml``.

The name in code stays as the heading's tooltip. A cell tagged ``code-names`` is left alone.
"""

import re
import tomllib
from pathlib import Path

from bs4 import BeautifulSoup, Tag
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import logging

import mislib

_FILE = Path(__file__).parents[1] / "reference/headings.toml"
WORDS = tomllib.loads(_FILE.read_text("utf-8"))


def _is_function(text: str) -> bool:
    return text.partition("(")[0] in mislib.__all__


def spell_out(heading: Tag) -> str | None:
    """Put one heading into words. Return its text if it is code that we have none for."""
    text, is_column = heading.text.strip(), heading.find_parent("thead") is not None
    # A result's rows are the keys that readers pass to `params`.
    if not is_column and heading.find_parent(class_="mislib-result"):
        return None
    if text in WORDS:
        heading["title"], heading.string = text, WORDS[text]
    elif _is_function(text):
        heading["class"] = [*heading.get_attribute_list("class"), "function"]
    elif re.fullmatch(r"\w*_\w*", text):
        return text
    elif is_column and re.match(r"[a-z]{3,}( |$)", text):
        heading.string = text[0].upper() + text[1:]
    return None


class TableHeadings(SphinxPostTransform):
    """Runs once each output's format has been chosen."""

    default_priority = 20

    def run(self, **_: object) -> None:
        """Rewrite each table, and warn of any heading that is still code."""
        for raw in list(self.document.findall(nodes.raw)):
            if "<table" not in raw.astext():
                continue
            if "tag_code-names" in raw.parent.parent["classes"]:
                continue
            soup = BeautifulSoup(raw.astext(), "html.parser")
            if unknown := set(filter(None, map(spell_out, soup.select("th")))):
                message = f"Give words for {sorted(unknown)} in {_FILE.name}."
                logging.getLogger(__name__).warning(message, location=raw)
            raw[:] = [nodes.Text(str(soup))]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.add_post_transform(TableHeadings)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
