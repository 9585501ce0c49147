"""Each link of the index and of the notes leads to something that the reader can see."""

from collections import defaultdict
from urllib.parse import urljoin

import pytest
from built import article

# Shut every fold, follow the link, and say what is wrong with where it leads.
FOLLOW = """async (anchor) => {
    if (location.hash !== `#${anchor}`) {
        document.querySelectorAll("article details").forEach((fold) => (fold.open = false));
        document.querySelectorAll("article .toggle:not(.toggle-hidden) > .admonition-title")
            .forEach((title) => title.click());
        const moved = new Promise((done) => addEventListener("hashchange", done));
        location.hash = anchor;
        await moved;
    }
    const target = document.getElementById(anchor);
    const heading = target.matches("span:empty:has(+ :is(h1, h2, h3))");
    const marked = heading ? target.parentElement : document.querySelector(".linked");
    const block = marked ?? target;
    // Folded code counts as seen only if the code itself is.
    const content = block.matches("div.cell") ? block.querySelector("pre") : block;
    const fault = () => {
        const isMarked = block.contains(target) || target.nextElementSibling === block;
        if (!isMarked) return "not marked";
        if (!content.checkVisibility({ opacityProperty: true })) return "hidden";
        const { top, bottom } = block.getBoundingClientRect();
        const isInView = bottom - top > 5 && top >= 0 && top < innerHeight - 20;
        return isInView ? null : "off the screen";
    };
    for (let tries = 0; tries < 100 && fault(); tries++) {
        await new Promise((done) => setTimeout(done, 50));
    }
    return fault();
}"""


def targets():
    found = defaultdict(dict)
    for name in ("book/reference/results", "book/reference/notes"):
        for link in article(name).select("a.internal[href]"):
            page, _, anchor = urljoin(f"/{name}.html", link["href"]).partition("#")
            if anchor:
                found[page[1:]][anchor] = None
    return {page: list(anchors) for page, anchors in found.items()}


TARGETS = targets()


def test_there_are_many():
    assert sum(map(len, TARGETS.values())) > 400


@pytest.mark.parametrize("page", TARGETS)
def test_every_target_is_opened_and_in_view(tab, address, page):
    tab.emulate_media(reduced_motion="reduce")
    # Arrive by one link, as from another page, and follow the others within the page.
    anchors = sorted(TARGETS[page], key=lambda anchor: "correction" not in anchor)
    tab.goto(f"{address}{page}#{anchors[0]}")
    tab.evaluate("window.MathJax?.startup?.promise")
    faults = {anchor: tab.evaluate(FOLLOW, anchor) for anchor in anchors}
    assert {anchor: fault for anchor, fault in faults.items() if fault} == {}


def test_without_the_script_a_folded_target_stays_hidden(tab, address):
    tab.route("**/open-folds.js*", lambda route: route.fulfill(body=""))
    tab.goto(f"{address}book/higher-moments/identification.html")
    assert tab.evaluate(FOLLOW, "check-stand-in") == "hidden"
