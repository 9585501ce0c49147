"""The site's address, which is one setting, and the repository that it may imply."""

import os
import re

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.errors import ConfigError

_PAGES = re.compile(r"https://([\w-]+)\.github\.io/([\w.-]+)/")


def configure(app: Sphinx, config: Config) -> None:
    """Take each address from the environment, or else from ``_config.yml``."""
    site = os.environ.get("MISLIB_SITE") or config.html_baseurl
    if site and not re.fullmatch(r"https?://[^\s\"\\]+", site):
        raise ConfigError(
            f"The site's address must start with https://, unlike {site!r}."
        )
    config.html_baseurl = site = site and site.rstrip("/") + "/"

    options = config.html_theme_options
    repository = os.environ.get("MISLIB_REPOSITORY") or options.get("repository_url")
    if not repository and (pages := _PAGES.fullmatch(site)):
        repository = pages.expand(r"https://github.com/\1/\2")
    if repository:
        options.update(
            repository_url=repository.rstrip("/"), use_repository_button=True
        )


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("config-inited", configure)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
