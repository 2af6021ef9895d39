"""The notebooks run, and are stored in a state fit to read."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
LARGEST_FILE = 400_000

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"]


def printed(notebook):
    return "".join(
        o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs(notebook)
    )


def test_the_notebooks_are_found():
    assert NOTEBOOKS


@each_notebook
def test_runs_alone_without_warnings(path, tmp_path, monkeypatch):
    monkeypatch.delenv("RLA_DATA", raising=False)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    stored_pictures = count_pictures(notebook)
    # With no installed kernels to choose from, Jupyter starts this interpreter.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=kernel, timeout=300)
    client.execute(cwd=tmp_path, cleanup_kc=True)
    assert not complaints(notebook)
    assert count_pictures(notebook) == stored_pictures


@each_notebook
def test_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) > 0
    assert not complaints(notebook)
    assert not re.search(r"(/[\w.-]+){2,}|[A-Z]:\\", printed(notebook)), "an output shows a path"
    assert path.stat().st_size < LARGEST_FILE


@each_notebook
def test_is_stored_without_the_papers_data(path):
    # That data is not ours to pass on, even in pictures. Each notebook prints its source.
    assert re.match("Data: (matplotlib|scikit-learn)", printed(nbformat.read(path, as_version=4)))
