"""A cohort of one's own, whose nights a function given to `register_cohort` lists."""

import json
from pathlib import Path

import numpy as np
import pytest

import sleepjax
from sleepjax.core.errors import SleepjaxError
from sleepjax.datasets.cohorts import COHORTS
from tests.support import files, runs

STAGES = {"ann": [0, 1, 2, 3], "bob": [0, 2, 2, 4], "cy": [4, 4, 2, 0]}
READER = """
from pathlib import Path
import sleepjax

def my_lab(source, *, scoring="stages.tsv"):
    return [
        {"recording": file, "hypnogram": file.with_name(scoring), "subject": file.parent.name}
        for file in Path(source).glob("*/psg.edf")
    ]

sleepjax.register_cohort("my_lab", my_lab)
"""


@pytest.fixture(autouse=True)
def _forget_registered_cohorts():
    yield
    for name in COHORTS.keys() - COHORTS.built_in:
        del COHORTS[name]


@pytest.fixture
def site(tmp_path):
    """A folder for each person, in which the files have the same names."""
    for seed, (person, stages) in enumerate(STAGES.items()):
        folder = tmp_path / "site" / person
        files.write_edf(folder / "psg.edf", files.noise(["C4-M1"], 4, seed=seed))
        files.write_table(folder / "stages.tsv", stages)
    return tmp_path / "site"


def entry(source, person, **changes):
    paths = {"recording": f"{source}/{person}/psg.edf"}
    return paths | {"hypnogram": Path(source, person, "stages.tsv"), "subject": person} | changes


@pytest.fixture
def listed(build, site):
    """Registers a function that returns these entries, and builds its cohort."""

    def run(entries, **fields):
        sleepjax.register_cohort("My lab-2", lambda source: entries)
        return build("My lab-2", site, **fields)

    return run


def test_a_lambda_is_read_in_worker_processes_with_its_options_and_covariates(
    build, site, monkeypatch
):
    monkeypatch.setattr("joblib.externals.loky.cpu_count", lambda: 2)
    (site / "subjects.csv").write_text("subject,age\nann,31\ncy,58\n")
    sleepjax.register_cohort(
        "mine", lambda source, *, people="cy bob ann": (entry(source, p) for p in people.split())
    )
    dataset = build("mine", site)
    assert [night.name for night in dataset.recordings] == [f"{p}/psg.edf" for p in STAGES]
    assert dataset.labels["stage"].reshape(3, 4).tolist() == list(STAGES.values())
    assert [night.covariates.get("age", "") for night in dataset.recordings] == ["31", "", "58"]
    one = build("mine", site, cohort_options={"people": "bob"})
    assert [(night.name, night.subject) for night in one.recordings] == [("psg", "bob")]


def test_other_files_subjects_or_families_change_the_dataset_and_the_order_does_not(listed, site):
    ann, bob = entry(site, "ann", name="a"), entry(site, "bob", name="b")
    first = listed([ann, bob]).info.fingerprint
    assert listed([bob, ann]).info.fingerprint == first
    swapped = listed([ann | {"hypnogram": bob["hypnogram"]}, bob | {"hypnogram": ann["hypnogram"]}])
    assert swapped.labels["stage"].tolist() == STAGES["bob"] + STAGES["ann"]
    same_person = listed([ann | {"subject": np.int64(7)}, bob | {"subject": "7"}])
    assert same_person.subjects == ["7"]
    related = listed([ann | {"family": 1}, bob | {"family": 1}])
    assert [night.family for night in related.recordings] == ["1", "1"]
    assert len({first, *(each.info.fingerprint for each in (swapped, same_person, related))}) == 4


def test_the_options_for_reading_a_hypnogram_apply(listed, site):
    (site / "ann/two.csv").write_text("first,second\nW,N3\nW,N3\nW,REM\nW,REM\n")
    dataset = listed([entry(site, "ann", hypnogram=site / "ann/two.csv")], stage_column="second")
    assert dataset.labels["stage"].tolist() == [3, 3, 4, 4]
    (site / "ann/codes.txt").write_text("7\n9\n")
    coded = [entry(site, "ann", hypnogram=site / "ann/codes.txt")]
    dataset = listed(coded, stage_codes="7=N2,9=REM", epoch_seconds=60.0)
    assert dataset.labels["stage"].tolist() == [2, 2, 4, 4]


def test_a_list_of_hypnograms_is_several_scorers(listed, site):
    scorings = [site / person / "stages.tsv" for person in ("ann", "bob", "bob")]
    entries = [entry(site, "ann", hypnogram=scorings)]
    assert listed(entries).labels["stage"].tolist() == STAGES["ann"]
    consensus = listed(entries, scorer=0)
    assert consensus.labels["stage"].tolist() == STAGES["bob"] and consensus.scorers == (1, 2, 3)
    np.testing.assert_allclose(consensus.soft_stages(np.array([1])), [[0, 1 / 3, 2 / 3, 0, 0]])
    assert listed([entry(site, "ann")]).scorings is None


def test_files_are_checked_as_strictly_as_those_of_a_folder(listed, site):
    (site / "ann/long.txt").write_text("W\nN2\n" * 60)
    with pytest.raises(SleepjaxError, match=r"long\.txt"):
        listed([entry(site, "ann", hypnogram=site / "ann/long.txt")])
    rows = [f"{30 * epoch},30,W,0.6,0.1,0.1,0.1,0.1" for epoch in range(4)]
    text = "\n".join(["onset,duration,stage,p_W,p_N1,p_N2,p_N3,p_REM", *rows])
    (site / "ann/model.csv").write_text(text)
    predicted = [entry(site, "ann", hypnogram=site / "ann/model.csv")]
    with pytest.raises(SleepjaxError, match="unedited predictions"):
        listed(predicted)
    assert listed(predicted, strict=False).info.counts["W"] == 4


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda ann, bob: [], "returned no recordings for the source"),
        (lambda ann, bob: None, "returned NoneType. It must return a list"),
        (lambda ann, bob: ann, "returned dict. It must return a list"),
        (lambda ann, bob: [ann, "bob.edf"], "index 1: 'bob.edf' is not a dictionary"),
        (lambda ann, bob: [{"recording": "x", "subject": "x"}], 'no key "hypnogram"'),
        (lambda ann, bob: [ann | {"familly": 1}], 'Did you mean "family"'),
        (lambda ann, bob: [ann | {"subject": " "}], r"subject of .*psg\.edf is empty"),
        (lambda ann, bob: [ann | {"subject": np.nan}], "text or an integer, but is nan"),
        (lambda ann, bob: [ann | {"hypnogram": []}], "must be the path of a file"),
        (lambda ann, bob: [ann | {"hypnogram": "a.tsv"}], r"no file .*a\.tsv.*working directory"),
        (lambda ann, bob: [ann, ann | {"name": "again"}], r"recording .*psg\.edf more than once"),
        (lambda ann, bob: [ann | {"name": "n"}, bob | {"name": "n"}], "name n more than once"),
        (lambda ann, bob: [ann, bob | {"subject": "ann", "family": 2}], "ann into the families"),
    ],
)
def test_a_wrong_result_is_explained(listed, site, result, message):
    with pytest.raises(SleepjaxError, match=f'cohort "My lab-2" .*{message}'):
        listed(result(entry(site, "ann"), entry(site, "bob")))


def test_an_unknown_name_suggests_a_near_one_and_the_import(build):
    with pytest.raises(SleepjaxError, match=r'(?s)Did you mean "mros".*--import'):
        build("mrros")
    with pytest.raises(SleepjaxError, match="Choose another name"):
        sleepjax.register_cohort("shhs", lambda source: [])


def test_a_registered_cohort_is_pooled_with_options_of_its_own(site):
    sleepjax.register_cohort("mine", lambda source, *, who="ann": [entry(source, who)])
    fields = {"data.source": site, "data.channels": "eeg"}
    fields |= {f"data.cohorts.{label}.name": "mine" for label in "ab"}
    config = sleepjax.load_config("tasa", fields | {"data.cohorts.b.cohort_options.who": "cy"})
    assert {epoch["subject"] for epoch in sleepjax.load_dataset(config)} == {"a/ann", "b/cy"}


@pytest.mark.slow
def test_the_commands_take_the_cohort_from_an_import_and_notice_an_edit(cli, site, tmp_path):
    (reader := tmp_path / "my_reader.py").write_text(READER)
    cohort = {"data.name": "my_lab", "data.source": site, "cv.val_fraction": 0}
    flags, run = runs.quick_flags("tiny", cohort), tmp_path / "run"
    code, _, said = cli("train", *flags, f"--import={reader}", "--jobs=2", f"--workdir={run}")
    assert code == 0, said
    assert list(json.loads((run / "results.json").read_text())["subjects"]) == list(STAGES)
    data = ("--data=my_lab", f"--source={site}")
    code, _, said = cli("evaluate", f"--model={run}", *data, f"--out={tmp_path / 'tested'}")
    assert code == 0 and "LEAK" in said

    exec(READER.replace("parent.name", "parent.name.upper()"), {})
    code, _, said = cli("train", f"--workdir={run}")
    assert code == 2 and "other recordings" in said
