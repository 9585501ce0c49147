"""Link the site to the PDF, if `make pdf` has built one: ``{pdf-link}`` and the menus."""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.osutil import relative_uri

FILE = "misreported-treatments.pdf"
IN_PRINT = (
    "In this PDF every proof and table is open, and the solutions are at the back. Code "
    "that the site folds away is left out. It is in the chapters' notebooks."
)


def _built(app: Sphinx) -> Path | None:
    path = Path(app.outdir).parent / "latex" / FILE
    return path if app.builder.format == "html" and path.exists() else None


class PdfLink(SphinxDirective):
    """A paragraph that is filled in when the page is written."""

    def run(self) -> list[nodes.Node]:
        """Keep the place."""
        return [nodes.paragraph(classes=["pdf-link"])]


def fill_in(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Give the link on the site, and say in the PDF how it differs."""
    for line in doctree.findall(nodes.paragraph):
        if "pdf-link" not in line["classes"]:
            continue
        if app.builder.format == "latex":
            line += nodes.Text(IN_PRINT)
        elif _built(app):
            link = nodes.reference("", "one PDF", refuri=relative_uri(page, FILE))
            line += [nodes.Text("The whole book is also "), link, nodes.Text(".")]


def add_button(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: object
) -> None:
    """End the download menu with it, and say that the theme's own button prints."""
    for group in context.get("header_buttons", ()):
        if group.get("label") != "download-buttons":
            continue
        group["buttons"][-1]["text"] = "Print this page"
        if _built(app):
            whole = {"type": "link", "url": context["pathto"](FILE, 1)}
            whole |= {"text": "Whole book, PDF", "icon": "fas fa-book"}
            group["buttons"].append(whole | {"tooltip": "Download the whole book"})


def copy(app: Sphinx, error: Exception | None) -> None:
    """Publish the file with the site."""
    if not error and (path := _built(app)):
        shutil.copyfile(path, Path(app.outdir) / FILE)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.add_directive("pdf-link", PdfLink)
    app.connect("doctree-resolved", fill_in)
    app.connect("html-page-context", add_button, priority=600)
    app.connect("build-finished", copy)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
