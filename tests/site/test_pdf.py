"""The PDF holds what the site does, under the same numbers. Run `make pdf` first."""

import re
import subprocess
from functools import cache

import pytest
from built import CHAPTERS, PAGES, SITE, article, parsed, pdf_text, phrases, squeezed

PDF = SITE / "misreported-treatments.pdf"
pytestmark = pytest.mark.skipif(not PDF.exists(), reason="`make pdf` has not been run")


@cache
def text():
    """Read each page between its running head and its foot."""
    return pdf_text(PDF, "-x", "0", "-y", "62", "-W", "600", "-H", "720")


@cache
def parts():
    """Split the text into each numbered chapter, and the solutions."""
    _, *chapters = re.split(r"\fChapter \d+\n", text())
    chapters[-1], solutions = chapters[-1].split("\fSolutions\n")
    assert len(chapters) == len(CHAPTERS)
    return dict(zip(CHAPTERS, chapters, strict=True)) | {"solutions": solutions}


def missing(elements, where):
    printed = squeezed(where)
    return [run for one in elements for run in phrases(one) if run not in printed]


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_every_statement_proof_and_figure_is_in_its_chapter_with_its_number(chapter):
    page, printed = article(chapter), parts()[chapter]
    boxes = page.select(
        "div.proof, div.exercise, details.sd-dropdown .sd-summary-content"
    )
    assert boxes
    assert missing(boxes, printed) == []
    proofs = page.select("div.proof[id=proof], div.proof:not(:has(.admonition-title))")
    assert len(re.findall(r"[\n\f]Proof\. ", printed)) == len(proofs)
    titles = page.select(":is(.proof, .exercise) > .admonition-title, figcaption p")
    for title in titles:
        start = title.text.partition("\\(")[0].removesuffix("#")[:60]
        assert squeezed(start) in squeezed(printed)
    for number in page.select(".eqno"):
        assert re.search(rf"(?m){re.escape(number.text.rstrip('#'))}$", printed)


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_the_solutions_are_at_the_back_and_only_there(chapter):
    solutions = article(chapter).select("div.solution")
    assert missing(solutions, parts()["solutions"]) == []
    assert "Solution to" not in parts()[chapter]
    assert parts()[chapter].count("Solution on page") == len(solutions) >= 3


def test_every_table_and_picture_is_printed():
    printed, tables, pictures = squeezed(text()), 0, 0
    for page in map(article, PAGES):
        pictures += len(page.select("figure img")) + 2 * len(
            page.select(".mislib-slider")
        )
        for table in page.select(".cell_output table"):
            tables += 1
            for row in (rows := table.select("tbody tr"))[0], rows[-1]:
                cells = [squeezed(line) for line in row.stripped_strings]
                assert all(cell in printed for cell in cells), row.text
    assert tables > 150
    listed = subprocess.check_output(["pdfimages", "-list", PDF], text=True)
    assert len(re.findall(r"(?m)^ *\d+ +\d+ image", listed)) == pictures > 60


def test_nothing_is_raw():
    assert not re.findall(r"<[\w. ]+ at 0x|<a figure|</?(?:t[drh]|div)\b|\?\?", text())
    # Code may hold TeX for a figure's label. Any other backslash is a fault.
    command = re.compile(r"\\[a-zA-Z(\[]+")
    shown = "pre:not(details.hide pre), code"
    code = " ".join(one.text for name in PAGES for one in article(name).select(shown))
    assert set(command.findall(text())) <= set(command.findall(code))
    log = (
        (SITE.parent / "latex" / PDF.name)
        .with_suffix(".log")
        .read_text("utf-8", "replace")
    )
    assert not re.findall(r"Missing character.*|.*reference.*undefined", log, re.I)


def test_the_site_links_to_it():
    assert article(PAGES[0]).select(f"a[href='../{PDF.name}']")
    assert all(
        parsed(SITE / f"{name}.html").select(f"a[href$='{PDF.name}']") for name in PAGES
    )
