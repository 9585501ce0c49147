"""Offer each chapter as a notebook, beside the wheel that its first cell installs."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import nbformat
from hatchling.builders.wheel import WheelBuilder
from notebook_cells import INSTALL, convert
from sphinx.application import Sphinx

ROOT = Path(__file__).parents[2]
FOLDER = "_notebooks"
STUDENT = ", no solutions"


def editions(app: Sphinx, page: str) -> dict[str, str]:
    """Map the end of each button's text to its file. A page without code has none."""
    if page not in app.env.found_docs:
        return {}
    text = Path(app.env.doc2path(page)).read_text("utf-8")
    stem = page.removeprefix("book/").replace("/", "-")
    files = {"": f"{stem}.ipynb"} if "{code-cell}" in text else {}
    if "{solution-start}" in text:
        files[STUDENT] = f"{stem}-student.ipynb"
    return files


def add_buttons(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: object
) -> None:
    """Put our notebooks first in the download menu."""
    ours = [
        {
            "type": "link",
            "url": context["pathto"](f"{FOLDER}/{file}", 1),
            "text": f"Notebook{suffix}",
            "icon": "fas fa-code",
            "tooltip": "Download this page as a notebook",
            "label": "download-notebook-button",
        }
        for suffix, file in editions(app, page).items()
    ]
    for group in context["header_buttons"] if ours else ():
        if group.get("label") == "download-buttons":
            group["buttons"][:0] = ours


def ship_wheel(folder: Path) -> str:
    """Build the wheel, with the two files by which Binder installs it. Return its name."""
    (wheel,) = WheelBuilder(str(ROOT)).build(
        directory=str(folder), versions=["standard"]
    )
    name = Path(wheel).name
    (folder / "requirements.txt").write_text(f"./{name}[chapters]\n", "utf-8")
    (folder / "runtime.txt").write_text("python-3.11\n", "utf-8")
    return name


def write_notebooks(app: Sphinx, error: Exception | None) -> None:
    """Convert every page that has code."""
    if error or app.builder.format != "html":
        return
    folder = Path(app.outdir) / FOLDER
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extra = project["optional-dependencies"]["chapters"]
    packages = json.dumps(["mislib", *(re.split(r"\W", one)[0] for one in extra)])
    # With no address, a notebook works where it lies, and the download button moves it.
    site = app.config.html_baseurl or "../"
    wheel = f"{FOLDER}/{ship_wheel(folder)}"
    install = INSTALL.format(site=site, wheel=wheel, packages=packages)
    outputs = Path(app.env.mystnb_config.output_folder)
    for page in app.env.found_docs:
        if not (files := editions(app, page)):
            continue
        html = (app.outdir / f"{page}.html").read_text("utf-8")
        executed = nbformat.read(outputs / f"{page}.ipynb", 4)
        for suffix, file in files.items():
            solutions = suffix != STUDENT
            notebook = convert(
                page, html, executed, site=site, install=install, solutions=solutions
            )
            nbformat.write(notebook, folder / file)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("html-page-context", add_buttons, priority=600)
    app.connect("build-finished", write_notebooks)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
