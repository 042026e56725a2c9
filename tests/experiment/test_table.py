"""Tests the table of results over several configs and seeds."""

import csv
import json
import shutil

import numpy as np
import pytest
from scipy.stats import wilcoxon
from sklearn.metrics import f1_score

import sleepjax
from sleepjax.evaluation.significance import holm
from tests.support import runs

FIELDS = {"data.simulation.subjects": 7, "train.steps_per_pass": 20, "cv.val_fraction": 0}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder, configs = tmp_path_factory.mktemp("table"), []
    for name, rate in (("fast", 3e-2), ("slow", 1e-5), ("middling", 1e-3)):
        configs.append(runs.quick("tiny", FIELDS | {"name": name, "train.learning_rate": rate}))
    return folder, sleepjax.sweep(configs, {}, folder, seeds=2, baseline="slow", jobs=1)


def kappas(folder):
    """Returns each subject's κ, averaged over the seeds of the runs in a folder."""
    results = [json.loads(file.read_text()) for file in folder.glob("*/results.json")]
    return np.mean(
        [[r["subjects"][s]["stage"]["kappa"] for s in sorted(r["subjects"])] for r in results], 0
    )


def test_its_p_values_are_scipys_and_its_f1_scikit_learns(swept):
    folder, table = swept
    fast, slow, middling = (row for row in table["rows"] if row["head"] == "stage")
    theirs = [
        wilcoxon(kappas(folder / n), kappas(folder / "slow")).pvalue for n in ("fast", "middling")
    ]
    assert [fast["kappa_p"], middling["kappa_p"]] == pytest.approx(theirs) and slow[
        "kappa_p"
    ] is None
    assert min(fast["kappa_p_holm"], middling["kappa_p_holm"]) == pytest.approx(2 * min(theirs))
    by_seed = []
    for seed in folder.glob("fast/seed_*"):
        folds = [dict(np.load(file)) for file in seed.glob("fold_*/predictions.npz")]
        truth, chances = (
            np.concatenate([f[k] for f in folds]) for k in ("stage", "stage_probabilities")
        )
        by_seed.append(f1_score(truth == 2, chances.argmax(1) == 2))
    assert fast["f1_N2"] == pytest.approx(np.mean(by_seed)) and fast["parameters"] > 0
    assert fast["kappa_interval"][0] < fast["kappa"] < fast["kappa_interval"][1]
    lines = (folder / "sweep.tex").read_text().splitlines()
    assert {line.count(" & ") for line in lines if " & " in line} == {14}


def test_compare_groups_the_seeds_into_the_same_table(swept, cli, tmp_path):
    folder, table = swept
    workdirs = [folder / name / f"seed_{seed}" for seed in (42, 43) for name in ("fast", "slow")]
    assert cli("compare", *workdirs, "--baseline", workdirs[1], "--out", tmp_path)[0] == 0
    rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines()))
    assert [row["seeds"] for row in rows] == ["2"] * 4 and rows[0]["run"].endswith("fast/seed_*")
    for key in ("kappa", "kappa_sd", "kappa_difference", "kappa_p", "f1_W"):
        assert float(rows[0][key]) == pytest.approx(table["rows"][0][key])
    found = sleepjax.compare_runs(workdirs[::2], tmp_path / "seeds")
    assert [row["seeds"] for row in found["table"][::2]] == [1, 1, 2]


def test_holms_correction_worked_out_by_hand():
    assert holm([0.04, None, 0.01, 0.03, 0.5]) == pytest.approx([0.09, None, 0.04, 0.09, 0.5])


def test_a_sweep_swaps_the_model_and_a_run_says_why_it_cannot(cli, tmp_path):
    flags = ["--config=tasa:demo", "--config.data.simulation.subjects=2", f"--workdir={tmp_path}"]
    flags += ["--config.train.objective.transition=0", "--config.data.simulation.hours=0.5"]
    code, _, said = cli("train", *flags, "--config.model.name=kaleep")
    assert code == 2 and "another model's" in said
    assert cli("sweep", *flags, "--vary=model.name=tasa,vit", "--prepare-only")[0] == 0
    stored = json.loads((tmp_path / "model.name=vit/seed_42/config.json").read_text())
    assert stored["model"]["patch"] == 64 and stored["signal"]["filter"] == "fir"


def test_the_mean_of_seeds_is_compared_through_all_of_them_if_one_seed_is_0(swept, tmp_path):
    for seed in (0, 1):
        workdir = shutil.copytree(swept[0] / f"fast/seed_{42 + seed}", tmp_path / f"seed_{seed}")
        config = json.loads((workdir / "config.json").read_text())
        (workdir / "config.json").write_text(json.dumps(config | {"seed": seed}))
    table = sleepjax.compare_runs(sorted(tmp_path.glob("seed_*")), tmp_path / "out")["table"]
    first, second, mean = (row for row in table if row["head"] == "stage")
    assert second["kappa"] != first["kappa"]
    assert mean["kappa_difference"] == pytest.approx((second["kappa"] - first["kappa"]) / 2)


def test_runs_with_other_labels_for_the_same_epochs_get_no_difference(swept, tmp_path):
    ours = swept[0] / "fast/seed_42"
    other = shutil.copytree(swept[0] / "slow/seed_42", tmp_path / "other")
    table = dict(np.load(other / "fold_00/predictions.npz"))
    table["stage"][:9] = (table["stage"][:9] + 1) % 5
    np.savez(other / "fold_00/predictions.npz", **table)
    found = sleepjax.compare_runs([ours, other], tmp_path / "out")
    differences = {row["head"]: row["kappa_difference"] for row in found["table"][2:]}
    assert differences["stage"] is None and differences["transition"] is not None
    assert any("against different labels (stage)" in note for note in found["notes"])
