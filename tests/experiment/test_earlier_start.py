"""A run that began before its model's initial weights were corrected resumes, and states that."""

import pytest

from sleepjax.models import had_other_initial_weights
from tests.support import releases, runs

NOTE = "drew other initial weights for this model"


def test_only_the_kan_head_of_ecg_sleepnet_had_other_weights():
    assert had_other_initial_weights({"name": "ecg_sleepnet", "head": "kan"})
    assert not had_other_initial_weights({"name": "ecg_sleepnet", "head": "mlp"})
    assert not had_other_initial_weights({"name": "kaleep"})


@pytest.mark.slow
def test_a_run_of_a_release_gets_a_note_once_it_trains_again(lab, cli, tmp_path):
    checkout = releases.check_out(releases.THIRD, tmp_path / "release")
    train = ["train", *runs.quick_flags("vit", runs.on_folder(lab)), "--workdir=run", "--folds=0"]
    releases.run(checkout, [(train, None)], tmp_path)
    code, out, said = cli("train", f"--workdir={tmp_path}/run", "--folds=0")
    assert code == 0 and NOTE not in out, said
    code, out, said = cli("train", f"--workdir={tmp_path}/run")
    assert code == 0 and NOTE in out, said
