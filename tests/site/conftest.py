"""The built site on a local server, and a browser to open it."""

import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from built import PHONE, SITE
from playwright.sync_api import sync_playwright


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def address():
    """The site stands in a folder of its host, as on GitHub Pages."""
    assert (SITE / "index.html").exists(), "Run `make book` first."
    handler = partial(QuietHandler, directory=SITE.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{SITE.name}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    names = (
        os.environ.get("CHROMIUM", "chromium"),
        "chromium-browser",
        "google-chrome",
    )
    found = next(filter(None, map(shutil.which, names)), None)
    assert found, "Install Chromium, or set CHROMIUM to a Chromium-based browser."
    quiet = ["background-networking", "component-update", "quic", "sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=found, args=[f"--disable-{name}" for name in quiet]
        )


@pytest.fixture
def tab(browser, address):
    """A phone-sized tab that blocks outside requests, and lists what went wrong."""
    page = browser.new_page(viewport=PHONE)
    page.set_default_timeout(120_000)
    page.faults = []

    def block(route):
        page.faults.append(f"network: {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith(address), block)
    page.on("pageerror", lambda error: page.faults.append(f"script: {error}"))
    page.on("response", lambda r: r.ok or page.faults.append(f"missing: {r.url}"))
    yield page
    page.close()
