"""The downloads run in an empty folder, with only the package and its extra installed."""

import re
import subprocess

import jupytext
import nbformat
import pytest
from built import (
    CHAPTERS,
    FIND_UNDEFINED,
    READER,
    ROOT,
    SITE,
    article,
    parsed,
    phrases,
    squeezed,
)
from first_cell import run_as_a_reader

FOLDER = SITE / "_notebooks"
NOTEBOOKS = sorted(p for p in FOLDER.glob("*.ipynb") if not p.stem.endswith("-student"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_there_is_one_for_each_chapter():
    sources = [path.read_text("utf-8") for path in ROOT.glob("book/**/*.md")]
    assert len(NOTEBOOKS) == sum("{code-cell}" in text for text in sources) > 0


@every_notebook
def test_the_prose_is_plain_markdown(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    prose = "\n".join(c.source for c in notebook.cells if c.cell_type == "markdown")
    prose = re.sub(r"(?s)```\w*\n.*?```", "", prose)
    prose = re.sub(r"\]\(\S+\)|https://\S+", "", prose)  # Links have their own test.
    assert prose.startswith("# ")
    assert not re.findall(
        r"\{[a-z:-]+\}`|```\{|^\(\S+\)=$|\.html|\\\(|:label:", prose, re.M
    )
    assert len(re.findall(r"(?<!\\)\$", prose)) % 2 == 0


@every_notebook
def test_its_links_lead_to_the_site(path):
    notebook = nbformat.read(path, 4)
    site = notebook.metadata["mislib"]["site"]
    prose = "\n".join(c.source for c in notebook.cells if c.cell_type == "markdown")
    links = re.findall(r"\]\(([^)\s]+)\)", prose)
    ours = [link.removeprefix(site) for link in links if link.startswith(site)]
    assert ours
    assert all(link.startswith((site, "https://")) for link in links)
    for page, _, anchor in {link.partition("#") for link in ours}:
        assert parsed(SITE / page).find(id=anchor) if anchor else (SITE / page).exists()


def edition(chapter, suffix=""):
    name = chapter.removeprefix("book/").replace("/", "-")
    return FOLDER / f"{name}{suffix}.ipynb"


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_it_has_the_pages_outputs(chapter):
    cells = nbformat.read(edition(chapter), 4).cells
    outputs = [one.get("data", {}) for cell in cells for one in cell.get("outputs", [])]
    page = article(chapter)
    assert sum("image/png" in one for one in outputs) == len(page.select("figure img"))
    assert sum("outputs" in c and bool(c.outputs) for c in cells) == len(
        page.select(".cell_output")
    )


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_a_student_has_room_to_answer_and_no_solution(chapter):
    source = (ROOT / f"{chapter}.md").read_text("utf-8")
    solution = r"(?s)```\{solution-start\}.*?```\{solution-end\}\n```"
    left = jupytext.reads(re.sub(solution, "```{code-cell}\n```", source), "md:myst")
    student = nbformat.read(edition(chapter, "-student"), 4)
    code = [
        [cell.source for cell in one.cells if cell.cell_type == "code"]
        for one in (student, left)
    ]
    assert code[0][1:] == code[1]
    assert code[0].count("") == len(article(chapter).select("div.exercise")) >= 3

    def text(path):
        prose = "".join(cell.source for cell in nbformat.read(path, 4).cells)
        return squeezed(re.sub(r"\]\(\S+\)", "", prose))

    # A solution may repeat a phrase of the chapter, but most of its phrases are its own.
    full, bare = text(edition(chapter)), text(edition(chapter, "-student"))
    boxes = article(chapter).select("div.solution")
    runs = [run for box in boxes for run in phrases(box) if len(run) > 30]
    assert runs
    assert all(full.count(run) > bare.count(run) for run in runs)
    assert "solutiontoexercise" not in bare


def test_no_cell_needs_a_name_that_only_a_solution_defines():
    students = sorted(FOLDER.glob("*-student.ipynb"))
    assert len(students) == len(CHAPTERS)
    subprocess.run([*FIND_UNDEFINED, *students], check=True)


@every_notebook
def test_it_runs_from_top_to_bottom(path, tmp_path):
    assert READER.is_dir(), "Run `make test-site`."
    outputs = run_as_a_reader(nbformat.read(path, 4), tmp_path)
    assert [o.text for o in outputs if o.get("name") == "stderr"] == []
    assert any(tmp_path.iterdir()) == ("your-" in path.stem)  # Those two export.
