import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_runs_without_a_fit_warning_and_draws_its_figures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that figures are drawn inline
    notebook = nbformat.read(path, 4)
    committed = count_figures(notebook)
    # The time limit allows for compiling the kernels.
    client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}})
    client.execute()
    assert count_figures(notebook) == committed > 0
    assert "FitWarning" not in "".join(output.get("text", "") for output in outputs(notebook))
    assert not list(tmp_path.iterdir())


@each_notebook
def test_is_committed_executed_small_and_clean(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert any("nm.read" in cell.source for cell in code)
    assert path.stat().st_size < 250_000
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        assert set(output.get("data", {})) <= {"text/plain", "text/html", "image/png"}
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"site-packages|/tmp/|/home/|━", text)
