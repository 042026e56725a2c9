import json
import os
import sys

import pytest

from tests.support.runs import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_the_notebooks_are_stored_without_outputs():
    cells = [cell for file in NOTEBOOKS for cell in json.loads(file.read_bytes())["cells"]]
    assert len(NOTEBOOKS) == 3 and not any(cell.get("outputs") for cell in cells)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One for all, so that later notebooks find the first one's run."""
    return tmp_path_factory.mktemp("notebooks")


@pytest.mark.skipif(not os.environ.get("CI"), reason="It takes minutes; CI=true runs it.")
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_runs_as_it_is(file, folder, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    notebook = nbformat.read(file, 4)
    nbclient.execute(notebook, cwd=str(folder), timeout=900)
    nbformat.write(notebook, folder / file.name)
    printed = [out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", ())]
    # A command that fails does not stop a notebook.
    assert "SIMULATED" in "".join(printed) and "Error" not in "".join(printed)
