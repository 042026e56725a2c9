"""The notebooks, in a copy of Colab that does not have sleepjax yet."""

import ast
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

import sleepjax
from tests.support import runs

NOTEBOOKS = sorted((runs.ROOT / "notebooks").glob("*.ipynb"))
# The notebooks run as written. Only the shipped configs are shortened.
BRIEF = (
    "simulated.update(steps_per_pass=3); simulated.simulation.subjects = 2; "
    "config.train.update(passes=1, steps_per_pass=3); config.data.simulation.hours = 0.5"
)
BRIEF_TASA = (
    "config.train.update(passes=1, steps_per_pass=3); config.model.blocks = 1; "
    "config.data.simulation.update(subjects=2, hours=0.5)"
)


def test_the_notebooks_are_stored_without_outputs_and_use_only_public_names():
    cells = [cell for file in NOTEBOOKS for cell in json.loads(file.read_bytes())["cells"]]
    assert len(NOTEBOOKS) == 3 and not any(cell.get("outputs") for cell in cells)
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert set(re.findall(r"\bsleepjax\.(\w+)", code)) <= set(dir(sleepjax))
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sleepjax."):
            public = getattr(sleepjax, node.module.removeprefix("sleepjax.")).__all__
            assert {alias.name for alias in node.names} <= set(public)


@pytest.fixture(scope="module")
def colab():
    if not os.environ.get("SLEEPJAX_COLAB"):
        pytest.skip("SLEEPJAX_COLAB names no folder that .ci/colab has made.")
    return Path(os.environ["SLEEPJAX_COLAB"])


@pytest.fixture(scope="module")
def content(colab, tmp_path_factory):
    """One working folder for all, so that later notebooks find the first one's run."""
    folder = tmp_path_factory.mktemp("content")
    (kernel := folder / "jupyter/kernels/colab").mkdir(parents=True)
    words = [f"{colab}/bin/python", "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": words, "display_name": "Colab", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    runs.copy_of_the_package(folder / "My Drive/clone", nightjar=BRIEF, tasa=BRIEF_TASA)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(("number", "source"), [(0, "git"), (1, "wheel"), (2, "clone")])
def test_a_notebook_installs_sleepjax_and_runs_without_a_restart(
    number, source, colab, content, monkeypatch
):
    import nbclient
    import nbformat

    def pip(*words):
        subprocess.run([colab / "bin/python", "-m", "pip", *words], cwd=content, check=True)

    monkeypatch.setenv("JUPYTER_PATH", str(content / "jupyter"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(colab / "wheels"))
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].split()[0])  # Its JAX is another.
    pip("uninstall", "--yes", "sleepjax")
    clone = content / "My Drive/clone"
    if source == "wheel":
        pip("wheel", "--no-deps", clone)
    given = {"git": clone.as_uri(), "wheel": "", "clone": str(clone)}[source]
    notebook = nbformat.read(NOTEBOOKS[number], 4)
    first = next(cell for cell in notebook.cells if cell.cell_type == "code")
    # Colab's kernel has loaded these before the first cell runs.
    loaded = "import google.protobuf, matplotlib, numpy, pandas\n"
    first.source = loaded + first.source.replace('SOURCE = ""', f"SOURCE = {given!r}")
    last = "import sys\nassert 'tensorflow' not in sys.modules\nprint(sleepjax.__file__)"
    notebook.cells.append(nbformat.v4.new_code_cell(last))
    nbclient.execute(notebook, cwd=str(content), timeout=900, kernel_name="colab")
    nbformat.write(notebook, content / NOTEBOOKS[number].name)
    assert str(colab) in notebook.cells[-1].outputs[0].text
    assert "SIMULATED" in json.dumps([cell.get("outputs") for cell in notebook.cells])
