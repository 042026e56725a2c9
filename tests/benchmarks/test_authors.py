"""With the authors' weights, our networks, layers and losses give the outputs of their code."""

import numpy as np
import pytest

from benchmarks import authors
from benchmarks.authors import __main__ as command


@pytest.fixture
def folder(real):
    return real / "authors"


def test_every_file_is_compared(folder):
    assert {file.name for file in folder.iterdir()} - {"README.md"} == {
        f"{name}.npz" for name in authors.CASES
    }


@pytest.mark.parametrize("name", authors.CASES)
def test_every_output_matches(name, folder):
    found = authors.differences(authors.CASES[name], authors.load(folder / f"{name}.npz"))
    assert found and all(difference <= 1e-4 for difference in found.values()), found


@pytest.mark.parametrize("device", ["gpu", "tpu"])
@pytest.mark.parametrize("name", ["ecg_kan", "ecg_ltc"])
def test_the_layers_match_in_their_forms_for_accelerators(name, device, folder, monkeypatch):
    monkeypatch.setenv("SLEEPJAX_TUNE_FOR", device)
    found = authors.differences(authors.CASES[name], authors.load(folder / f"{name}.npz"))
    assert found["output"] <= 1e-4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("weights/gain", "does not use weights/gain"),
        ("labels", "does not use labels"),
        ("gradient", "its file .*gradient"),
        ("output", r"its file {'output': \(3,\)}"),
    ],
)
def test_an_array_that_is_left_out_is_an_error(name, message, folder):
    arrays = authors.load(folder / "ecg_kan.npz") | {name: np.zeros(3)}
    with pytest.raises(ValueError, match=message):
        authors.differences(authors.CASES["ecg_kan"], arrays)


def test_the_command_prints_a_row_and_fails_for_a_broken_layer(folder, monkeypatch, capsys):
    monkeypatch.setattr(command, "CASES", {"ecg_kan": authors.CASES["ecg_kan"]})
    assert command.main([str(folder)]) == 0
    assert (
        "| The KAN layer | PooryaAghaomidi/KAN-LNN, a30029b | `output` |" in capsys.readouterr().out
    )
    monkeypatch.setattr("flax.linen.silu", lambda x: x.clip(0))
    assert command.main([str(folder)]) == 1


def test_the_command_names_the_files_that_a_folder_lacks(tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main([str(tmp_path)])
    assert "lacks kaleep.npz" in capsys.readouterr().err
