"""Hypnograms in other folders than their recordings, and several scorers of one night."""

import datetime
import random
import shutil

import edfio
import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import sleepjax
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.core.hypnogram import Event
from sleepjax.core.labels import STAGES, stage_names
from sleepjax.datasets.finding.grouping import Group
from sleepjax.datasets.finding.hypnograms import find_hypnograms
from sleepjax.datasets.finding.pairing import pair_hypnograms
from tests.support import files

APNEA = Event(35, 20, "Obstructive apnea")


@pytest.fixture
def lab(tmp_path):
    """Returns a function that writes recordings, and hypnograms given as {path: stages}."""
    root = tmp_path / "lab"

    def write(recordings, hypnograms):
        for seed, name in enumerate(recordings.split()):
            files.write_edf(root / name, files.noise(["EEG"], 3, seed=seed))
        for name, stages in hypnograms.items():
            (file := root / name).parent.mkdir(parents=True, exist_ok=True)
            codes = [5 if stage == 4 else stage for stage in stages]
            if name.endswith("-profusion.xml"):
                file.write_text(files.profusion_xml(codes))
            elif name.endswith(".xml"):
                file.write_text(files.nsrr_xml(codes, [("Obstructive apnea", 35, 20)]))
            elif name.endswith(".edf"):
                named = enumerate(stage_names(stages))
                files.write_annotations(file, [(30 * i, 30, f"Sleep stage {n}") for i, n in named])
            else:
                files.write_table(file, stages, [] if stages else [APNEA])
        return root

    return write


def stages_of(dataset):
    return dataset.labels["stage"].tolist()


def paired(root, recordings, hypnograms):
    groups = [Group.of_file(root / name) for name in recordings]
    found = pair_hypnograms(groups, [root / name for name in hypnograms])
    return [[file.relative_to(root).as_posix() for file in each.files] for each in found]


@pytest.mark.parametrize(
    ("recording", "hypnogram"),
    [
        ("edfs/shhs1/shhs1-1.edf", "annotations-events-nsrr/shhs1/shhs1-1-nsrr.xml"),
        ("PSG/SC4001E0-PSG.edf", "Hypnograms/SC4001EC-Hypnogram.edf"),
        ("p01.edf", "hypnograms/P01.txt"),
        ("EDF/p01.edf", "XML/p01.edf.XML"),
        ("signals/SN001.edf", "Sleep Stages/SN001_sleepscoring.txt"),
        ("site a/edfs/p01_eeg.edf", "site a/labels/hypnogram_p01.csv"),
        ("visit1_edfs/p01.edf", "visit1_annotations/p01.txt"),
        ("edfs/ann/psg.edf", "hypnograms/ann/hypnogram.txt"),
        ("controls/p01.edf", "hypnograms/p01.txt"),
        ("edfs/Zoë.edf", "scoring/Zoe\u0308.txt"),
    ],
)
def test_a_hypnogram_in_a_folder_for_hypnograms_is_paired(tmp_path, recording, hypnogram):
    assert paired(tmp_path, [recording, "more/p02.edf"], [hypnogram]) == [[hypnogram], []]


@pytest.mark.parametrize(
    ("recording", "hypnogram"),
    [
        ("subject1/night.edf", "subject2/night.txt"),
        ("subject1/night.edf", "subject2/hypnograms/night.txt"),
        ("edfs/subject1/night.edf", "hypnograms/subject2/night.txt"),
        ("edfs/ann/psg.edf", "hypnograms/hypnogram.txt"),
        ("edfs/1/night.edf", "hypnograms_2/night.txt"),
        ("nap/p01.edf", "sleep/hypnograms/p01.txt"),
        ("edfs/p01.edf", "hypnograms/visit2/p01.txt"),
        ("edfs/p01.edf", "hypnograms/p01_2.txt"),
        ("edfs/p01_2.edf", "hypnograms/p01_scoring_2.txt"),
        ("edfs/p01.edf", "hypnograms/p010.txt"),
        ("edfs/p01.edf", "fitbit/p01_hypnogram.csv"),
        ("edfs/p01.edf", "auto_scoring/p01.csv"),
        ("edfs/p01.edf", "hypnograms/yasa/p01.csv"),
        ("edfs/p01.edf", "hypnograms/p01_predicted.csv"),
        ("edfs/p01.edf", "scored/p01.eannot"),
    ],
)
def test_a_file_that_may_be_of_another_night_or_a_device_is_not(tmp_path, recording, hypnogram):
    assert paired(tmp_path, [recording], [hypnogram]) == [[]]


def test_in_mirrored_folders_with_files_missing_no_night_gets_another_nights_file(tmp_path):
    rng = random.Random(0)
    for _ in range(100):
        folders = [
            ("site1", "site2", "s_1"),
            ("ann", "bob", "night1"),
            ("psg", "n1", "n1_b", "n10"),
        ]
        levels = folders[rng.randrange(2) :]
        nights = sorted({"/".join(map(rng.choice, levels)) for _ in range(12)})
        recorded, scored = (rng.sample(nights, len(nights) - 1) for _ in range(2))
        hypnograms = {night: f"hypnograms/{night}.txt" for night in scored}
        found = paired(tmp_path, [f"edfs/{night}.edf" for night in recorded], hypnograms.values())
        assert found == [[hypnograms[night]] if night in scored else [] for night in recorded]


def test_an_nsrr_download_with_both_kinds_of_xml_is_read(lab, build):
    hypnograms = {"actigraphy/shhs1-1.csv": (0, 0, 0)}
    for kind in ("nsrr", "profusion"):
        for visit, stages in (("shhs1", (0, 2, 4)), ("shhs2", (1, 3, 3))):
            hypnograms[f"psg/annotations-events-{kind}/{visit}/{visit}-1-{kind}.xml"] = stages
    root = lab("psg/edfs/shhs1/shhs1-1.edf psg/edfs/shhs2/shhs2-1.edf", hypnograms)
    (root / "subjects.csv").write_text("recording,subject\nshhs1-1,a\nshhs2-1-nsrr.xml,a\n")
    dataset = build("folder", root)
    assert (stages_of(dataset), dataset.subjects) == ([0, 2, 4, 1, 3, 3], ["a"])
    assert (dataset.labels["apnea"] > 0).tolist() == [False, True, False] * 2


def test_a_file_that_fits_two_recordings_is_named_with_both(lab, build):
    root = lab("ann/night.edf bob/night.edf", {"hypnograms/night.txt": (0, 1, 2)})
    message = r"hypnograms/night.txt \(it fits each of ann/night.edf, bob/night.edf, so move it"
    with pytest.raises(SleepjaxError, match=message):
        build("folder", root)


def test_a_file_with_all_subfolders_excludes_one_without(tmp_path):
    hypnograms = ["hypnograms/p01.txt", "hypnograms/visit2/p01.txt"]
    assert paired(tmp_path, ["edfs/visit2/p01.edf"], hypnograms) == [hypnograms[1:]]


def test_the_file_of_a_missing_recording_does_not_go_to_a_later_visit(tmp_path):
    recordings = ["edfs/visit2/p01.edf", "edfs/p02.edf"]
    assert paired(tmp_path, recordings, ["hypnograms/p01.txt"]) == [[], []]


def test_the_error_names_a_file_in_a_folder_that_is_not_read(lab, build):
    root = lab("edfs/p01.edf", {"Dr Lee/p01_final.txt": (0, 1, 2)})
    with pytest.raises(SleepjaxError, match=r"Dr Lee/p01_final.txt \(.* such as hypnograms/"):
        build("folder", root)


def test_two_folders_that_differ_are_named(lab, build):
    root = lab("p01.edf", {"labels/p01.txt": (0, 1, 2), "scoring/p01.txt": (0, 1, 1)})
    with pytest.raises(SleepjaxError, match=r"(?s)labels/p01.txt, scoring/p01.txt.*p01_scorer1"):
        build("folder", root)


def test_stages_beside_or_inside_a_recording_come_first_but_events_do_not(lab, build):
    distant = {f"hypnograms/{name}.txt": (3, 3, 3) for name in "abc"}
    root = lab("a.edf b.edf c.edf", distant | {"a.txt": (0, 0, 0), "c_events.tsv": ()})
    edf = edfio.read_edf(root / "b.edf", lazy_load_data=False)
    edf.set_annotations([edfio.EdfAnnotation(0, 90, "Sleep stage N1")])
    edf.write(root / "b.edf")
    with pytest.warns(SleepjaxWarning, match="used instead of hypnograms/[ab].txt"):
        dataset = build("folder", root)
        assert stages_of(dataset) == [0, 0, 0, 1, 1, 1, 3, 3, 3]
        assert (dataset.labels["apnea"][6:] > 0).tolist() == [False, True, False]
        (root / "hypnograms/b.txt").rename(root / "b.txt")  # The cache must notice the move.
        assert stages_of(build("folder", root))[3:6] == [3, 3, 3]


def test_each_part_of_a_night_gets_its_own_scorers_files(lab, build):
    stages = {(1, 1): (0, 0, 0), (1, 2): (1, 1, 1), (2, 1): (2, 2, 2), (2, 2): (3, 3, 3)}
    root = lab("", {f"scorer{s}/p_part{part}.txt": each for (s, part), each in stages.items()})
    for part, minute in ((1, 0), (2, 2)):
        start = datetime.time(22, minute)
        files.write_edf(root / f"edfs/p_part{part}.edf", files.noise(["EEG"], 3, seed=part), start)
    assert stages_of(build("folder", root, scorer=2)) == [2, 2, 2, -1, 3, 3, 3]


@pytest.mark.parametrize(
    "names",
    [
        "p01_scorer1.txt p01_scorer2.txt",
        "P01_Scorer_1.csv p01-scorer02-nsrr.xml",
        "p01_hypnogram_scorer1.edf p01_scorer2_AB.tsv",
        "scorer1_p01.txt rater2_p01.txt",
        "scorer_1/p01.txt scorer_2/p01.txt",
        "hypnograms/Scorer-01/p01.txt hypnograms/p01_scorer2.txt",
    ],
)
def test_a_scorer_is_chosen_by_number(lab, build, names):
    root = lab("p01.edf", dict(zip(names.split(), [(0, 1, 2), (0, 2, 2)], strict=True)))
    dataset = build("folder", root, scorer=2)
    assert (stages_of(dataset), dataset.scorers) == ([0, 2, 2], (1, 2))
    assert dataset.scorings.T.tolist() == [[0, 1, 2], [0, 2, 2]]


def test_the_consensus_has_the_shares_and_the_events_and_follows_every_file(lab, build):
    scorings = {1: (0, 1, 2), 2: (0, 2, 2), 3: (0, 2, 3)}
    hypnograms = {f"scorer_{number}/a.txt": stages for number, stages in scorings.items()}
    root = lab("a.edf b.edf", hypnograms | {"a_events.tsv": (), "b.txt": (4, 4, 0)})
    dataset = build("folder", root, scorer=0)
    assert stages_of(dataset) == [0, 2, 2, 4, 4, 0]
    assert (dataset.labels["apnea"][:3] > 0).tolist() == [False, True, False]
    shares = [[0, 1 / 3, 2 / 3, 0, 0], [0, 0, 0, 0, 1]]
    np.testing.assert_allclose(dataset.soft_stages(np.array([1, 3])), shares, rtol=1e-6)
    files.write_table(root / "scorer_3/a.txt", (0, 1, 3))
    assert stages_of(build("folder", root, scorer=0))[:3] == [0, 1, 2]
    (root / "scorer_3").rename(root / "scorer_7")
    assert build("folder", root, scorer=0).scorers == (1, 2, 7)


@pytest.mark.parametrize(("lone", "scorer"), [("b.txt", 2), ("b_scorer2.txt", 1)])
def test_a_night_that_lacks_the_chosen_scorer_gets_no_other_scorers_labels(
    lab, build, lone, scorer
):
    hypnograms = {"a_scorer1.txt": (0, 0, 0), "a_scorer2.txt": (1, 1, 1), lone: (2, 2, 2)}
    root = lab("a.edf b.edf", hypnograms)
    with pytest.raises(SleepjaxError, match=f"b.edf has no hypnogram by scorer {scorer}"):
        build("folder", root, scorer=scorer)
    assert stages_of(build("folder", root, scorer=3 - scorer))[3:] == [2, 2, 2]


def test_where_no_night_has_two_scorers_the_default_reads_them_all(lab, build):
    hypnograms = {"a_scorer1.txt": (0, 0, 0), "b_scorer2.txt": (1, 1, 1)}
    hypnograms["scorer_1/b.txt"] = (4, 4, 4)  # The file beside the recording comes first.
    own = {"scorer2/c.txt": (2, 2, 2), "d_scorer3.txt": (3, 3, 3)}
    with pytest.warns(SleepjaxWarning, match="instead of scorer_1/b.txt"):
        dataset = build("folder", lab("a.edf b.edf scorer2/c.edf d_scorer3.edf", hypnograms | own))
    assert (stages_of(dataset)[::3], dataset.scorings) == ([0, 1, 3, 2], None)


@pytest.mark.parametrize("other", ["p01.txt", "p01_fitbit.txt", "p01_n2_scorer1.txt"])
def test_a_file_that_is_no_numbered_scoring_of_the_night_does_not_vote(lab, build, other):
    root = lab("p01.edf", {"p01_scorer2.txt": (0, 1, 2), other: (0, 0, 0)})
    with pytest.raises(SleepjaxError, match=r"(?s)differ.*p01_scorer1.txt and p01_scorer2.txt"):
        build("folder", root, scorer=0)


def test_the_consensus_does_not_go_ahead_without_a_damaged_file(lab, build):
    root = lab("a.edf", {"a_scorer1.txt": (0, 1, 2)})
    (root / "a_scorer2.xml").write_text("<PSGAnnotation>")
    with pytest.raises(SleepjaxError, match=r"a_scorer2\.xml"):
        build("folder", root, scorer=0)


def test_in_stats_each_scorers_file_has_the_row_of_its_recording(lab):
    root = lab("edfs/p01.edf", {f"hypnograms/p01_scorer{n}.txt": (0, 1, 2) for n in (1, 2)})
    (root / "subjects.csv").write_text("recording,subject\nedfs/p01.edf,ann\n")
    subjects = {found.name: found.subject for found in find_hypnograms(root)}
    assert subjects["p01_scorer1"] == subjects["p01_scorer2"] == "ann"


@pytest.mark.parametrize("name", ["experts/p01_scorer{}.txt", "experts/scorer_{}/p01.txt"])
def test_agreement_takes_numbered_scorers_from_one_reference_folder(lab, tmp_path, name):
    first, second, device = (0, 1, 2, 2, 3, 4), (0, 2, 2, 2, 3, 4), (0, 0, 2, 3, 3, 4)
    root = lab("", {name.format(1): first, name.format(2): second, "device/p01.txt": device})
    found = sleepjax.measure_agreement(root / "experts", root / "device", tmp_path / "one")
    kappas = {scorer: each["pooled"]["kappa"] for scorer, each in found["scorings"].items()}
    assert list(kappas) == ["device", "scorer_1", "scorer_2"]
    assert kappas["scorer_2"] == pytest.approx(cohen_kappa_score(first, second))
    # If the tested folder is numbered too, each file still faces the file of the same name.
    shutil.copytree(root / "experts", root / "copy")
    found = sleepjax.measure_agreement(root / "experts", root / "copy", tmp_path / "two")
    assert [each["pooled"]["kappa"] for each in found["scorings"].values()] == [1]


def test_the_soft_labels_are_the_shares_of_five_real_scorers(real, build, tmp_path):
    root, nights = tmp_path / "lab", ("night01", "night02")
    for folder in (real / "dod_h").glob("*/"):  # The three models' folders must not vote.
        shutil.copytree(folder, root / folder.name)
    expected = []
    for seed, night in enumerate(nights):
        votes = np.array([f.read_text().split() for f in root.glob(f"scorer_*/{night}.txt")])
        counts = np.stack([(votes == stage).sum(axis=0) for stage in STAGES], axis=1)
        expected += list(counts / counts.sum(axis=1, keepdims=True))
        files.write_edf(root / f"edfs/{night}.edf", files.noise(["EEG"], len(counts), seed=seed))
    dataset = build("folder", root, scorer=0)
    assert dataset.scorers == (1, 2, 3, 4, 5)
    np.testing.assert_allclose(dataset.soft_stages(np.arange(len(dataset))), expected, atol=1e-6)
