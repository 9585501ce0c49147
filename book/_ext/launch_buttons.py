"""Show Colab and Binder buttons once the book has a repository.

Both open the finished notebooks, which the workflow publishes on a branch of their own.
"""

from typing import Any
from urllib.parse import quote

from notebook_downloads import editions
from sphinx.application import Sphinx

BRANCH = "notebooks"
_GITHUB = "https://github.com/"


def buttons(repository: str, files: dict[str, str]) -> list[dict[str, str]]:
    """Return a button for each service and edition. Colab reads only from GitHub."""
    name, found = repository.removeprefix(_GITHUB), []
    source = f"gh/{name}" if name != repository else f"git/{quote(repository, safe='')}"
    for suffix, file in files.items():
        urls = {"Binder": f"https://mybinder.org/v2/{source}/{BRANCH}?urlpath=lab/tree"}
        if name != repository:
            urls["Colab"] = (
                f"https://colab.research.google.com/github/{name}/blob/{BRANCH}"
            )
        found += [
            {
                "type": "link",
                "text": service + suffix,
                "tooltip": f"Open in {service}",
                "icon": "fas fa-play",
                "url": f"{url}/{file}",
            }
            for service, url in urls.items()
        ]
    return found


def add_buttons(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: object
) -> None:
    """Put the menu first in the page's header."""
    repository = app.config.html_theme_options.get("repository_url")
    if repository and (files := editions(app, page)):
        menu = {
            "type": "group",
            "tooltip": "Run this page",
            "icon": "fas fa-rocket",
            "label": "launch-buttons",
            "buttons": buttons(repository, files),
        }
        context["header_buttons"].insert(0, menu)


def drop_thebe(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: object
) -> None:
    """Leave out a launcher that we do not use, and whose script fails on every page."""
    context["script_files"] = [
        script
        for script in context["script_files"]
        if "thebe" not in f"{script.filename} {script.attributes.get('body')}"
    ]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("html-page-context", add_buttons, priority=600)
    app.connect("html-page-context", drop_thebe)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
