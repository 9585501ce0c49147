"""Whatever a copy button takes will run."""

import subprocess

import matplotlib.pyplot as plt
import pytest
from built import CHAPTERS, FIND_UNDEFINED, PAGES, SITE, article

EXAMPLES = [name for name in PAGES if "/api" in name and article(name).select("pre")]


def copied(tab, address, name, within="article"):
    """Press each button, and return what it put on the clipboard."""
    tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab.goto(f"{address}{name}.html")
    tab.evaluate("document.querySelectorAll('details').forEach((e) => (e.open = true))")
    texts = []
    for button in tab.locator(f"{within} button.copybtn").all():
        tab.evaluate("navigator.clipboard.writeText('raise ValueError')")
        button.dispatch_event("click")
        texts.append(tab.evaluate("navigator.clipboard.readText()"))
    return texts


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_of_the_api_runs_alone(
    tab, address, name, tmp_path, monkeypatch, recwarn
):
    monkeypatch.chdir(tmp_path)
    texts = copied(tab, address, name)
    assert len(texts) == len(article(name).select("pre"))
    for text in texts:
        exec(text, {})
    plt.close("all")


def undefined_names(code):
    ruff = [*FIND_UNDEFINED, "-"]
    done = subprocess.run(ruff, input=code, capture_output=True, encoding="utf-8")
    return done.stdout if done.returncode else ""


def test_a_function_of_theory_is_copied_with_its_imports(tab, address):
    texts = copied(tab, address, "book/eigen/covariate", ".theory-source")
    assert texts and "from numpy.linalg import" in texts[0]
    for text in texts:
        exec(text, {})
        assert undefined_names(text) == ""


@pytest.mark.parametrize("name", PAGES)
def test_no_code_uses_a_name_that_it_was_not_given(name):
    page = article(name)
    cells = "\n".join(cell.text for cell in page.select(".cell_input pre"))
    shown = [
        block.select_one(".imports").text + block.pre.text
        for block in page.select(".theory-source")
    ]
    alone = page.select(".highlight-python:not(.no-copy, .theory-source *) pre")
    assert bool(cells) or name not in CHAPTERS
    for code in [cells, *shown, *(block.text for block in alone)]:
        assert undefined_names(code) == ""


def test_outputs_and_whole_modules_have_no_button(tab, address):
    tab.goto(f"{address}book/problem/not-classical.html")
    assert (
        tab.locator(".cell_input .copybtn").count()
        == tab.locator(".cell_input").count()
    )
    assert (
        tab.locator(".cell_output pre").count()
        > 0
        == tab.locator(".cell_output .copybtn").count()
    )
    module = next((SITE / "_modules/mislib/theory").glob("*.html")).relative_to(SITE)
    tab.goto(f"{address}{module.as_posix()}")
    assert tab.locator("article pre").count() > 0 == tab.locator(".copybtn").count()
