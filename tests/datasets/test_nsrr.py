"""The NSRR's cohorts, on small files with the names and labels that their documentation gives."""

import json
import types

import numpy as np
import pytest

import sleepjax
from sleepjax.config.fields import settings_of
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.core.settings import CrossValidation
from sleepjax.datasets.cohorts import COHORTS
from sleepjax.datasets.folds import count_folds, split_fold
from sleepjax.datasets.selection import select
from sleepjax.experiment import resuming
from sleepjax.inference.card import SavedModel, TrainingSet
from tests.support import runs
from tests.support.open_cohorts import write_nsrr

STAGES = [0, 0, 1, 2, 3, 4, 4, -1, 2, 0]
CLEVELAND = "C3,C4,A1,A2,LOC,ROC,ECG2,ECG1,EMG1,AIRFLOW,THOR EFFORT,ABDO EFFORT,SUM,PULSE,HRate"
# Each row has a night's folder and name, its labels, and the signal that each role must give.
MONTAGES = [
    (
        "shhs2/shhs2-200077",
        "SaO2,PR,EEG(sec),EEG,EMG,EOG(L),EOG(R),ECG,Airflow,Thor RES,Abdo RES,OX STAT",
        "eeg=EEG eog=EOG(L) ecg=ECG airflow=Airflow chest=Thor_RES abdomen=Abdo_RES",
    ),
    (
        "visit1/mros-visit1-aa0001",
        "Leg L,C3,C4,A1,A2,ROC,LOC,ECG L,ECG R,L Chin,Airflow,SUM,Thoracic,Abdominal,Cannula Flow",
        "eeg=C4/A1 eog=LOC/A2 ecg=ECG_L/ECG_R airflow=Airflow chest=Thoracic abdomen=Abdominal",
    ),
    (
        "visit2/mros-visit2-aa0001",
        "LegL,C3,C4,M1,M2,E2,E1,ECGL,ECGR,LChin,Airflow,SUM,Chest,ABD,HR,CannulaFlow,DHR",
        "eeg=C4/M1 eog=E1/M2 ecg=ECGL/ECGR airflow=Airflow chest=Chest abdomen=ABD",
    ),
    ("visit1/mros-visit1-aa0002", "C3-A2,C4-A1,ECG L-ECG R", "eeg=C4-A1 ecg=ECG_L-ECG_R"),
    (
        "cfs-visit5-800002",
        f"{CLEVELAND},NASAL PRES,PlethWV",
        "eeg=C4/A1 eog=LOC/A2 ecg=ECG1/ECG2 airflow=AIRFLOW chest=THOR_EFFORT "
        "abdomen=ABDO_EFFORT ppg=PlethWV",
    ),
    (
        "ccshs-trec-1800001",
        CLEVELAND.replace("AIRFLOW", "NASAL PRES"),
        "eeg=C4/A1 eog=LOC/A2 ecg=ECG1/ECG2 airflow=NASAL_PRES",
    ),
    (
        "baseline/chat-baseline-300001",
        "Airflow,CannulaFlow,Chest,ABD,M1,M2,C3,C4,F4,T3,E1,E2,ECG1,ECG2,ECG3,PlethNellcor,Pulse",
        "eeg=C4/M1 eog=E1/M2 ecg=ECG1/ECG2 airflow=Airflow chest=Chest abdomen=ABD "
        "ppg=PlethNellcor",
    ),
    (
        "nonrandomized/chat-nonrandomized-300004",
        "C4,M1,CannualFlow,PletMasimo",
        "eeg=C4/M1 airflow=CannualFlow ppg=PletMasimo",
    ),
    (
        "sof-visit-8-07853",
        "Leg/L,C3,C4,A1,A2,ROC,LOC,ECG1,ECG2,L Chin,Airflow,Thoracic,Abdominal,HR,Cannula Flow",
        "eeg=C4/A1 eog=LOC/A2 ecg=ECG1/ECG2 airflow=Airflow chest=Thoracic abdomen=Abdominal",
    ),
]


def write(root, *paths, **more):
    for path in paths:
        visit, _, stem = path.rpartition("/")
        signals = write_nsrr(root, stem, visit, **more)
    return signals


def subjects(dataset):
    return {night.name: night.subject for night in dataset.recordings}


@pytest.fixture
def shhs(tmp_path):
    first = [f"shhs1/shhs1-20000{number}" for number in (1, 2, 3)]
    write(tmp_path / "shhs", *first, "shhs2/shhs2-200001", labels=["EEG"])
    return tmp_path / "shhs"


@pytest.mark.parametrize(("path", "labels", "roles"), MONTAGES, ids=[row[0] for row in MONTAGES])
def test_each_role_gives_the_documented_signal(build, tmp_path, path, labels, roles):
    signals = write(tmp_path / "nsrr", path, labels=labels.split(","))
    wanted = dict(role.replace("_", " ").split("=") for role in roles.split())
    name = path.rpartition("/")[2].partition("-")[0].rstrip("12")
    dataset = build(name, tmp_path / "nsrr", {"rate_hz": 128}, channels=",".join(wanted))
    assert dataset.labels["stage"].tolist() == STAGES
    read = dataset.read(np.arange(10)).reshape(-1, len(wanted))
    for column, signal in zip(read.T, wanted.values(), strict=True):
        electrode, _, reference = signal.partition("/")
        expected = signals[electrode] - signals.get(reference, 0)
        np.testing.assert_allclose(column, expected, atol=0.1, err_msg=signal)


def test_the_visits_of_one_person_are_one_subject(build, shhs, tmp_path):
    assert subjects(build("shhs", shhs))["shhs2-200001"] == "shhs1-200001"
    assert subjects(build("shhs", shhs, cohort_options={"shhs_visit": 2})) == {
        "shhs2-200001": "shhs1-200001"
    }
    write(tmp_path / "mros", "visit1/mros-visit1-aa0001", "visit2/mros-visit2-aa0001")
    assert build("mros", tmp_path / "mros").subjects == ["mros-aa0001"]
    chat = {
        "chat-baseline-300001": "chat-300001",
        "chat-baseline-nonrandomized-300006": "chat-300006",
        "chat-followup-300001": "chat-300001",
    }
    write(tmp_path / "chat", *chat)
    assert subjects(build("chat", tmp_path / "chat")) == chat


def test_a_visit_that_does_not_exist_or_was_not_downloaded_is_an_error(build, tmp_path):
    write(tmp_path / "mros", "visit2/mros-visit2-aa0001")
    for visit, message in ((3, "Choose from: 0, 1, 2"), (1, "only the other visit")):
        with pytest.raises(SleepjaxError, match=message):
            build("mros", tmp_path / "mros", cohort_options={"mros_visit": visit})


@pytest.mark.parametrize("name", ["kaleep", "tasa", "fftcn", "vit", "ecg_sleepnet"])
def test_the_paper_variants_read_only_the_first_visit(shhs, name):
    fields = {"data.name": "shhs", "data.source": shhs, "data.channels": "eeg"}
    settings = settings_of(sleepjax.load_config(f"{name}:paper", fields))
    nights = select(settings.data, settings.signal).nights
    assert [night.name for night in nights] == [f"shhs1-20000{number}" for number in (1, 2, 3)]


def test_the_first_visit_keeps_the_fingerprint_that_earlier_releases_stored(build, shhs):
    assert (
        build("shhs", shhs, cohort_options={"shhs_visit": 1}).info.fingerprint == "04364de3418dbf49"
    )


def test_two_visits_cannot_be_pooled_as_two_cohorts(shhs):
    fields = {"data.source": shhs}
    for label, visit in (("early", 1), ("late", 2)):
        own = {"name": "shhs", "cohort_options.shhs_visit": visit}
        fields |= {f"data.cohorts.{label}.{key}": value for key, value in own.items()}
    with pytest.raises(SleepjaxError, match=r'"early" and "late" .* shhs1-200001'):
        sleepjax.load_dataset(sleepjax.load_config("tasa", fields | {"data.channels": "eeg"}))


@pytest.mark.slow
def test_a_run_from_before_the_second_visit_resumes_and_its_model_knows_both(shhs, tmp_path):
    cohort, run = {"data.name": "shhs", "data.source": str(shhs)}, tmp_path / "run"
    fields = cohort | {"data.cohort_options.shhs_visit": 1, "cv.val_fraction": 0}
    sleepjax.cross_validate(runs.quick("tiny", fields), run, [0])
    stored = json.loads((run / "config.json").read_text())
    del stored["data"]["cohort_options"]
    (run / "config.json").write_text(json.dumps(stored))

    with pytest.raises(SleepjaxError, match="other recordings"):
        sleepjax.cross_validate(runs.quick("tiny", cohort | {"cv.val_fraction": 0}), run)
    results = sleepjax.cross_validate(sleepjax.load_config(run), run)
    assert results["complete"] and results["pooled"]["stage"]["epochs"] == 3 * 9

    second = cohort | {"data.cohort_options.shhs_visit": 2}
    for fold in results["folds"]:
        model = run / f"fold_0{fold['fold']}/model"
        tested = sleepjax.evaluate_model(model, second, tmp_path / f"tested{fold['fold']}")
        assert tested["leaky"] == ("shhs1-200001" in fold["train"])


def test_a_paper_run_on_another_cohort_resumes_although_its_config_has_gained_the_visit():
    asked = ParsedConfig.of(sleepjax.load_config("kaleep:paper")).fields
    stored = asked | {"data": asked["data"] | {"cohort_options": {}}}
    assert asked != stored and resuming.compare(stored, asked) == ({}, {})


@pytest.mark.parametrize(
    ("trained_on", "known"),
    [
        ("shhs1-200001", ["shhs1-200001", "shhs2-200001"]),
        ("shhs2-200001", ["shhs1-200001", "shhs2-200001"]),
        ("shhs2-*", ["shhs1-200001", "shhs2-200001", "shhs1-200002"]),
        ("mros-visit2-*", ["mros-aa0001"]),
        ("chat-followup-300001", ["chat-300001"]),
    ],
)
def test_a_model_knows_a_person_under_the_name_of_any_visit(trained_on, known):
    model = SavedModel(types.SimpleNamespace(trained_on=[TrainingSet("", [trained_on])]), {})
    names = ["shhs1-200001", "shhs2-200001", "shhs1-200002", "mros-aa0001", "chat-300001"]
    assert model.knows(names) == known


def test_unsure_is_a_mixed_apnea_in_chat_and_a_hypopnea_in_mros(build, tmp_path):
    events = [("Unsure", 62, 12)]
    write(tmp_path / "both", "chat-baseline-300001", "mros-visit1-aa0001", events=events)
    for name, kind in (("chat", "obstructive"), ("mros", "hypopnea")):
        assert build(name, tmp_path / "both").info.apnea_counts[kind] == 1


def test_mros_leaves_out_only_the_visit_whose_stages_are_damaged(build, tmp_path):
    write(tmp_path / "mros", "visit1/mros-visit1-aa2033", "visit2/mros-visit2-aa2033")
    with pytest.warns(SleepjaxWarning, match="damaged or lost stages: mros-visit1-aa2033"):
        assert list(subjects(build("mros", tmp_path / "mros"))) == ["mros-visit2-aa2033"]


def test_relatives_in_cfs_share_a_fold_where_the_table_gives_families(build, tmp_path):
    root, cv = tmp_path / "cfs", CrossValidation(folds=3)
    write(root, *(f"cfs-visit5-80000{number}" for number in range(6)))
    with pytest.warns(SleepjaxWarning, match=r"table of families.*Relatives may be in both"):
        unrelated = build("cfs", root / "polysomnography")

    (root / "datasets").mkdir()
    for name in ("dataset-0.9.0", "harmonized-dataset-0.11.0"):
        (root / f"datasets/cfs-visit5-{name}.csv").write_text("nsrrid,age\n800000,41\n")
    with pytest.raises(SleepjaxError, match=r"0\.9\.0\.csv is not .* nsrrid and familyi"):
        build("cfs", root)

    rows = [f"80000{number},{family},41" for number, family in enumerate([7, 8, 7, 8, 7, ""])]
    text = "\r\n".join(["nsrrid,FAMILYI,age", *rows])
    (root / "datasets/cfs-visit5-dataset-0.10.0.csv").write_text(text)
    for source in (root, root / "polysomnography"):
        with pytest.warns(SleepjaxWarning, match="no family for cfs-visit5-800005"):
            dataset = build("cfs", source)
        for fold in range(3):
            parts = split_fold(dataset, cv, 0, fold).subjects(dataset).values()
            assert sorted("".join(name[-1] for name in part) for part in parts) == [
                "024",
                "13",
                "5",
            ]
    assert dataset.info.fingerprint != unrelated.info.fingerprint
    with pytest.raises(SleepjaxError, match="only 3 families"):
        count_folds(dataset, CrossValidation(folds=4))


def test_a_paper_variant_chooses_a_visit_only_in_shhs():
    for name, chosen in (("shhs", {"shhs_visit": 1}), ("mros", {"mros_visit": 0})):
        data = settings_of(sleepjax.load_config("kaleep:paper", {"data.name": name})).data
        assert COHORTS.bind(name, data).keywords == chosen
