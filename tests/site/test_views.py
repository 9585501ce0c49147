"""The chapters on paper, in the dark, and on a phone."""

from io import BytesIO

import numpy as np
import pytest
from built import CHAPTERS, article, pdf_text, phrases, squeezed
from PIL import Image
from playwright.sync_api import expect

ON_PAPER = """() => {
    const all = (selector) => [...document.querySelectorAll(`article ${selector}`)];
    const isShown = (e) => e.offsetHeight && e.checkVisibility({ opacityProperty: true });
    const edge = document.querySelector("article").getBoundingClientRect().right;
    const say = (fault) => (e) => `${fault}: ${e.textContent.slice(0, 50)}`;
    return [
        ...all(":is(.proof, figure, table, .solution p)").filter((e) => !isShown(e))
            .map(say("hidden")),
        ...all(":is(pre, table, mjx-container > svg)")
            .filter((e) => e.checkVisibility())
            .filter((e) => e.getBoundingClientRect().right > edge + 2
                || (e.tagName === "PRE" && e.scrollWidth > e.clientWidth + 1))
            .map(say("cut off")),
        ...all(".solution:not(.printed-solutions > *)").map(say("solution in the text")),
    ];
}"""


def load(tab, address, name):
    tab.goto(f"{address}{name}.html")
    tab.evaluate("window.MathJax?.startup?.promise")


def brightness(element):
    return np.asarray(Image.open(BytesIO(element.screenshot())).convert("L"))


@pytest.mark.parametrize("name", CHAPTERS)
def test_figures_are_dark_in_the_dark_and_a_chapter_is_whole_on_paper(
    tab, address, name
):
    tab.emulate_media(color_scheme="dark")
    load(tab, address, name)
    assert tab.locator("html").get_attribute("data-theme") == "dark"
    for figure in tab.locator("article .cell_output img:visible").all():
        shades = brightness(figure)
        # Its margin is the page's own colour, but for the tip of an axis.
        assert np.mean(shades[2] < 40) > 0.98
        assert np.quantile(shades, 0.999) > 150  # Its ink stands out.

    tab.set_viewport_size({"width": 718, "height": 1000})  # A4, within its margins
    tab.emulate_media(media="print")
    assert tab.evaluate(ON_PAPER) != []  # Until the browser says that it is printing
    tab.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert tab.evaluate(ON_PAPER) == []
    assert tab.locator("html").get_attribute("data-theme") == "light"


def test_a_printed_chapter_has_its_proofs_and_ends_with_its_solutions(
    tab, address, tmp_path
):
    name = "book/mr-late/binary"
    load(tab, address, name)
    tab.pdf(path=tmp_path / "chapter.pdf", format="A4")
    chapter, solutions = map(
        squeezed, pdf_text(tmp_path / "chapter.pdf").split("\fSolutions\n")
    )
    for selector, printed, least in (
        ("div.proof", chapter, 20),
        ("div.solution", solutions, 3),
    ):
        boxes = article(name).select(selector)
        assert len(boxes) >= least
        assert [
            run for box in boxes for run in phrases(box) if run not in printed
        ] == []
    assert "solutionto" not in chapter
    # The page is left as it was.
    assert tab.locator("article details[open], .printed-solutions").count() == 0
    assert tab.locator("#exercises > .solution.toggle-hidden").count() == 3


def test_a_tap_enlarges_a_figure_on_a_phone(tab, address):
    load(tab, address, "book/higher-moments/robust-inference")
    figure, enlarged = (
        tab.locator("#fig-coverage-curves img"),
        tab.locator("dialog.enlarged img"),
    )
    figure.click()
    assert enlarged.bounding_box()["width"] > 1.9 * figure.bounding_box()["width"]
    tab.locator("dialog.enlarged button").click()
    expect(enlarged).to_be_hidden()
    figure.press("Enter")
    expect(enlarged).to_be_visible()


def test_the_notations_meanings_fit_a_phone(tab, address):
    load(tab, address, "book/notation")
    boxes = tab.locator("#ours .pst-scrollable-table-container")
    hidden = boxes.evaluate_all("all => all.map((e) => e.scrollWidth - e.clientWidth)")
    assert len(hidden) >= 6 and max(hidden) <= 1
