"""A reader with only Jupyter downloads a notebook from the served site, and runs it.

`make test-site` runs this file first, since the other notebooks use what it installs.
"""

import os
import subprocess
import venv

import nbformat
from built import READER, ROOT
from nbclient import NotebookClient

PYTHON = READER / ("Scripts" if os.name == "nt" else "bin") / "python"
# The pins keep the test steady. They install nothing by themselves.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {
    "PIP_CONSTRAINT": str(ROOT / "requirements.txt")
}


def run_as_a_reader(notebook, folder):
    """Run a notebook in the reader's environment, and return its outputs."""
    # Make sure that the clone is not what gets imported.
    where = f"assert mislib.__file__.startswith({str(READER)!r})"
    notebook.cells.append(nbformat.v4.new_code_cell(where))
    client = NotebookClient(notebook, resources={"metadata": {"path": folder}})
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = str(PYTHON)
    client.execute(cleanup_kc=True, env=ENVIRONMENT)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_a_downloaded_notebook_installs_from_the_site_and_runs(tab, address, tmp_path):
    venv.create(READER, clear=True, with_pip=True)
    pip = [PYTHON, "-m", "pip"]
    subprocess.run(
        [*pip, "install", "--quiet", "ipykernel"], check=True, env=ENVIRONMENT
    )
    assert "numpy" not in subprocess.check_output(
        [*pip, "list"], env=ENVIRONMENT, text=True
    )

    tab.set_viewport_size({"width": 1280, "height": 800})
    tab.goto(f"{address}book/problem/two-jobs.html")
    tab.locator(".dropdown-download-buttons").hover()
    with tab.expect_download() as download:
        tab.get_by_text("Notebook, no solutions").click()
    assert download.value.suggested_filename == "problem-two-jobs-student.ipynb"
    notebook = nbformat.read(download.value.path(), 4)
    nbformat.validate(notebook)
    assert f'SITE = "{address}"' in notebook.cells[0].source
    assert f"]({address}book/problem/exogenous.html)" in notebook.cells[1].source

    outputs = run_as_a_reader(notebook, tmp_path)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    installed = subprocess.check_output([*pip, "freeze"], env=ENVIRONMENT, text=True)
    assert f"mislib @ {address}_notebooks/" in installed
