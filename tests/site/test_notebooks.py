"""The downloads run in an empty folder, with only the package and its extra installed."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "_build/html/_notebooks").glob("*.ipynb"))
READER = ROOT / "_build/reader"
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture(autouse=True)
def as_a_reader(monkeypatch):
    """Use the environment that `make test-site` installs."""
    assert READER.is_dir(), "Run `make test-site`."
    monkeypatch.delenv("PYTHONPATH", raising=False)


def test_there_is_one_for_each_chapter():
    sources = [path.read_text("utf-8") for path in ROOT.glob("book/**/*.md")]
    assert len(NOTEBOOKS) == sum("{code-cell}" in text for text in sources) > 0


@every_notebook
def test_the_prose_is_plain_markdown(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    prose = "\n".join(c.source for c in notebook.cells if c.cell_type == "markdown")
    prose = re.sub(r"(?s)```\w*\n.*?```", "", prose)
    prose = re.sub(r"https://\S+", "", prose)  # A link to another site is no trouble.
    assert prose.startswith("# ")
    assert not re.findall(
        r"\{[a-z:-]+\}`|```\{|^\(\S+\)=$|\.html|\\\(|:label:", prose, re.M
    )
    assert len(re.findall(r"(?<!\\)\$", prose)) % 2 == 0


@every_notebook
def test_it_runs_from_top_to_bottom(path, tmp_path):
    notebook = nbformat.read(path, 4)
    # Make sure that the clone is not what gets imported.
    where = f"import mislib; assert mislib.__file__.startswith({str(READER)!r})"
    notebook.cells.append(nbformat.v4.new_code_cell(where))
    client = NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = str(READER / "bin/python")
    client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [o.text for o in outputs if o.get("name") == "stderr"] == []
    assert any(tmp_path.iterdir()) == ("your-" in path.stem)  # Those two export.
