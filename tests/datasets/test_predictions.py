"""A model's unedited predictions are never taken for labels."""

import shutil

import numpy as np
import pandas
import pytest

import sleepjax
from sleepjax import SleepjaxError, SleepjaxWarning
from sleepjax.core.labels import stage_names
from tests.support import files, runs

OUTPUTS = (
    "*.stages.csv",
    "*.stages.edf",
    "*.eannot",
    "*_events.*",
    "*-nsrr.xml",
    "*-profusion.xml",
)


@pytest.fixture(scope="module")
def scored(lab, tmp_path_factory):
    out = tmp_path_factory.mktemp("scored")
    exports = "eannot,bids,nsrr,profusion"
    sleepjax.score_recordings(lab / "p0.edf", "nightjar", out, export=exports, reports=False)
    return out


@pytest.fixture
def night(lab, scored, tmp_path):
    """Returns a function that copies a recording and some of its outputs into a folder."""

    def copy(*patterns):
        for file in (lab / "p0.edf", *(each for one in patterns for each in scored.glob(one))):
            shutil.copy(file, tmp_path)
        return tmp_path

    return copy


def labels_in(folder, **fields):
    data = sleepjax.load_dataset(runs.quick("tiny", runs.on_folder(folder) | fields))
    return [data[epoch]["stage"] for epoch in range(len(data))]


# An .eannot file has no room for a mark, so it is only recognised beside its table.
@pytest.mark.parametrize("outputs", [OUTPUTS, *([one] for one in OUTPUTS if "eannot" not in one)])
def test_predictions_alone_are_no_hypnogram(night, outputs):
    with pytest.raises(SleepjaxError, match="a model's unedited predictions"):
        labels_in(night(*outputs))


def test_evaluate_uses_the_experts_stages_inside_the_recording(night, lab, tmp_path):
    import edfio

    edf, expert = edfio.read_edf(lab / "p0.edf"), sleepjax.read_hypnogram(lab / "p0.tsv").stages
    names = enumerate(stage_names(expert))
    edf.set_annotations([edfio.EdfAnnotation(30 * i, 30, f"Sleep stage {n}") for i, n in names])
    edf.write(night(*OUTPUTS) / "p0.edf")
    found = sleepjax.evaluate_model("nightjar", runs.on_folder(tmp_path), tmp_path / "out")
    predicted = sleepjax.read_hypnogram(tmp_path / "p0.stages.csv").stages
    assert found["pooled"]["stage"]["accuracy"] == np.mean(predicted == expert) < 1


def test_a_table_that_a_spreadsheet_has_saved_is_still_unedited(night, scored):
    table = pandas.read_csv(scored / "p0.stages.csv").round(2).replace({"W": "Wake", "REM": "R"})
    table.loc[3, "stage"] = "?"
    table.to_csv(night() / "p0_final.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    with pytest.raises(SleepjaxError, match="unedited"):
        labels_in(night())
    assert set(labels_in(night(), **{"data.keep_unscored": True})) == {-1}


def test_a_corrected_table_counts_unless_an_expert_has_scored_the_night(night):
    folder = night(*OUTPUTS)
    table = pandas.read_csv(folder / "p0.stages.csv")
    table.loc[5, "stage"] = "N3" if table.loc[5, "stage"] != "N3" else "W"
    table.to_csv(folder / "p0.stages.csv", index=False)
    with pytest.warns(SleepjaxWarning, match="with corrections"):
        assert stage_names(labels_in(folder)) == table["stage"].tolist()
    files.write_table(folder / "p0_expert.tsv", [2] * 84)
    assert labels_in(folder) == [2] * 84


def test_an_export_that_was_corrected_in_a_viewer_counts(night):
    folder = night("*_events.*")
    table = pandas.read_csv(folder / "p0_events.tsv", sep="\t")
    table.loc[:9, "trial_type"] = "Sleep stage N3"
    table.to_csv(folder / "p0_events.tsv", sep="\t", index=False)
    assert labels_in(folder)[:10] == [3] * 10


@pytest.mark.parametrize("has_record", [True, False])
def test_outputs_in_a_folder_for_hypnograms_are_no_labels(night, scored, lab, has_record):
    root = night()
    hidden = None if has_record else shutil.ignore_patterns(".*")
    table = shutil.copytree(scored, root / "scoring", ignore=hidden) / "p0.stages.csv"
    corrected = pandas.read_csv(table).assign(stage="N3")
    corrected.to_csv(table, index=False)
    with pytest.raises(SleepjaxError, match="has no hypnogram"):
        labels_in(root)
    (root / "hypnograms").mkdir()
    expert = sleepjax.read_hypnogram(shutil.copy(lab / "p0.tsv", root / "hypnograms"))
    assert labels_in(root) == expert.stages.tolist()
