from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def assert_clean_with_plots(notebook):
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert not [
        o for o in outputs(notebook) if o.output_type == "error" or "Warning" in o.get("text", "")
    ]


@each_notebook
def test_a_notebook_reads_well_unexecuted(path):
    notebook = nbformat.read(path, 4)
    assert_clean_with_plots(notebook)
    assert "### Solution 2" in "".join(cell.source for cell in notebook.cells)


@pytest.mark.notebook
@each_notebook
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert_clean_with_plots(notebook)
