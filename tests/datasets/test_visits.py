"""Names that look like visits of one person stop training, until a table says whose they are."""

import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sleepjax
from sleepjax.datasets.finding.visits import likely_people
from sleepjax.inference.saved_model import load_one
from tests.support import files, runs


@pytest.mark.parametrize(
    "names",
    [
        "ann_night1 ann_night2 bob_night1",
        "chat-baseline-300002 chat-followup-300002 chat-baseline-300003",
        "shhs1-200001 shhs2-200001 shhs1-200002",
        "mros-visit1-aa0001 mros-visit2-aa0001 mros-visit1-aa0002",
        "SC4001E0 SC4002E0 SC4011E0",
        "P01_pre p01_post p02_pre",
        "p01_caffeine p01_decaf p02_caffeine",
        "p01a p01b p02a",
        "P01_T1 P01_T2 P02_T1",
        "p01n1 p01n2 p02n1",
        "001_1 001_2 002_1",
        "ann_1 ann_2 bob_1",
        "AnnNight1 AnnNight2 BobNight1",
        "ann_2024-01-01 ann_2024-02-01 bob_2024-01-01",
        "ann_01.02.2024 ann_03.02.2024 bob_01.02.2024",
        "n1_ann n2_ann n1_bob",
    ],
)
def test_the_first_two_names_are_one_person_and_the_third_is_not(names):
    first, second, _ = names.split()
    found = likely_people(names.split())
    assert list(found) == [first, second] and found[first] == found[second]


@pytest.mark.parametrize(
    "names",
    [
        "p01 p02 p03",
        "n1 n2 n3",
        "night1 night2 night3",
        "SN001 SN002",
        "ann bob cy",
        "control_1 control_2 patient_1 patient_2",
        "ins1 ins2 narco1 narco2",
        "mesa-sleep-0001 mesa-sleep-0002",
        "site1_1 site1_2 site2_1",
        "siteA_001 siteB_001",
        "2024_ann 2024_bob 2024_cy",
        "shhs1-200001 shhs1-200002",
        "tr03-0005 tr03-0029 tr04-0005",
    ],
)
def test_different_people_are_left_alone(names):
    assert likely_people(names.split()) == {}


@given(
    st.sampled_from(["", "p", "s", "n", "sub", "subject_", "patient ", "ucddb", "EPCTL", "lab-"]),
    st.sets(st.integers(0, 2000), min_size=2, max_size=30),
    st.integers(1, 6),
    st.sampled_from(["", "_psg", "_night1", "_baseline"]),
)
def test_plain_numbering_is_never_taken_for_visits(prefix, numbers, width, suffix):
    assert likely_people([f"{prefix}{number:0{width}d}{suffix}" for number in numbers]) == {}


@pytest.fixture
def visits(tmp_path):
    for number, name in enumerate(["ann_night1", "ann_night2", "bob", "cy"]):
        files.write_night(tmp_path / "lab", name, number, hours=0.2)
    return tmp_path / "lab"


def test_training_stops_until_the_proposed_table_is_accepted(visits, cli, tmp_path):
    command = [
        "train",
        *runs.quick_flags("tiny", runs.on_folder(visits)),
        "--workdir",
        tmp_path / "run",
    ]
    code, _, said = cli(*command)
    assert code == 2 and "ann_night1,ann\nann_night2,ann\nbob,bob\n" in said
    (proposal,) = (tmp_path / "run").iterdir()
    assert str(proposal) in said
    proposal.write_text(corrected := proposal.read_text().replace("cy,cy", "cy,Cyril"))
    assert cli(*command)[0] == 2 and proposal.read_text() == corrected
    shutil.copy(proposal, visits / "subjects.csv")
    assert cli(*command)[0] == 0
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert sorted(results["subjects"]) == ["Cyril", "ann", "bob"] and not results["leaky"]


def test_every_way_to_split_stops_and_a_table_may_call_them_two_people(visits, tmp_path):
    config = runs.quick("tiny", runs.on_folder(visits))
    (visits / "subjects.csv").write_text("recording,subject\nann_night1,Anna\n")
    for split in (
        lambda: sleepjax.load_dataset(config).split(0),
        lambda: sleepjax.sweep(config, {}, tmp_path / "swept"),
        lambda: sleepjax.adapt_model(visits, "nightjar", tmp_path / "adapted"),
    ):
        with pytest.raises(sleepjax.SleepjaxError, match="ann_night2,Anna"):
            split()
    (visits / "subjects.csv").write_text("recording,subject\nann_night1,a\nann_night2,b\n")
    assert len(sleepjax.load_dataset(config).split(0)["test"]) == 2 * 24


def test_a_model_knows_a_later_visit_of_someone_it_was_trained_on(trained):
    names = ["P1_night2", "p1-followup", "p11", "p11_night2"]
    known = {name for fold in trained.glob("fold_*") for name in load_one(fold).knows(names)}
    assert known == set(names[:2])
