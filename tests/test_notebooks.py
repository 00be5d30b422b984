import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize("name", ["nhefs", "stitching", "gpytorch"])


def outputs(path):
    cells = nbformat.read(path, as_version=4).cells
    return [output for cell in cells for output in cell.get("outputs", [])]


@each_notebook
def test_a_notebook_is_committed_without_outputs(name):
    assert outputs(FOLDER / f"{name}.ipynb") == []


@each_notebook
def test_a_notebook_runs_in_its_small_form_and_draws_a_picture(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PPK_QUICK", "1")
    execute = runpy.run_path(str(FOLDER / "run.py"))["execute"]
    shown = outputs(execute(FOLDER / f"{name}.ipynb", tmp_path))
    assert any("image/png" in output.get("data", {}) for output in shown)
