"""DOD-H and DOD-O, on small files in their true layout with made-up signals."""

import collections
import json
import logging

import h5py
import numpy as np
import pytest

import sleepjax
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.datasets.cohorts import dod
from sleepjax.evaluation.consensus import consensuses_for

NAMES = ["W", "N1", "N2", "N3", "REM"]
DOD_H = ["eeg/F3_F4", "eeg/C3_M2", "eeg/FP1_M2", "eog/EOG1", "eog/EOG2", "emg/EMG", "emg/ECG"]
DOD_O = ["eeg/C3_M2", "eeg/C4_M1", "eeg/O1_M2", "eog/EOG1", "eog/EOG2", "emg/EMG", "emg/ECG"]
CONSENSUS = [0, 0, 1, 2, 2, 3, 4, 2]


def write_night(file, stages, paths=("eeg/C3_M2",), rate_hz=250):
    """Writes an HDF5 file in which each signal is ten µV stronger than the one before."""
    file.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(list(file.stem.encode()))
    with h5py.File(file, "w") as night:
        for number, path in enumerate(paths, 1):
            samples = rng.normal(0, 10 * number, 30 * rate_hz * len(stages))
            night[f"signals/{path}"] = samples.astype(np.float32)
            night[f"signals/{path}"].parent.attrs.update(fs=rate_hz, unit="mV")
        described = [{"path": f"signals/{path}", "fs": rate_hz} for path in paths]
        night.attrs["description"] = json.dumps(described)
        night["hypnogram"] = np.array(stages)


def write_scorers(folder, night, scorings):
    for number, stages in enumerate(scorings, 1):
        (folder / f"scorer_{number}").mkdir(parents=True, exist_ok=True)
        (folder / f"scorer_{number}/{night}.json").write_text(json.dumps(stages, indent=2))


def real_scorings(real, night):
    files = [real / f"dod_h/scorer_{number}/{night}.txt" for number in range(1, 6)]
    return [file.read_text().split() for file in files]


def numbered(scorings):
    return np.array([[NAMES.index(s) if s in NAMES else -1 for s in each] for each in scorings])


@pytest.mark.parametrize(
    "nights", [(4, 12), pytest.param(range(1, 26), marks=pytest.mark.slow)], ids=["two", "all"]
)
def test_the_soft_labels_of_dod_h_are_the_five_scorers_shares(real, tmp_path, monkeypatch, nights):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "dod").mkdir()
    (source / "scorings").symlink_to(real / "dod_h")
    votes = []
    for night in (f"night{number:02}" for number in nights):
        scorings = real_scorings(real, night)
        write_night(source / f"{night}.h5", numbered(scorings)[0], rate_hz=100)
        votes += [collections.Counter(epoch) for epoch in zip(*scorings, strict=True)]
    config = sleepjax.base_config("")
    config.data.update(name="dod_h", source=str(source), scorer=0)
    data = sleepjax.load_dataset(config)
    assert len(data) == len(votes)
    assert sum(len(each) > 1 for each in votes) > len(votes) / 5
    for number, counts in enumerate(votes):
        item, (winner, most) = data[number], counts.most_common(1)[0]
        shares = [counts[name] / (5 - counts["?"]) for name in NAMES]
        assert item["soft_labels"].tolist() == pytest.approx(shares, abs=1e-7)
        assert most < 3 or NAMES[item["stage"]] == winner


@pytest.mark.parametrize("before, after", [(60, 0), (1, 25), (0, 300)])
def test_every_real_night_is_aligned_after_a_cut_that_no_file_records(real, before, after):
    for number in range(1, 26):
        scorings = numbered(real_scorings(real, f"night{number:02}"))
        cut = scorings[:, before : scorings.shape[1] - after]
        consensus = Hypnogram("night", consensuses_for(None, cut, 5)[0].stages)
        assert dod._first_epoch(consensus, list(scorings)) == before


def test_each_cohort_reads_its_own_files_and_their_consensus(build, tmp_path, caplog):
    write_night(tmp_path / "dod/dodh/a.h5", CONSENSUS, DOD_H)
    write_night(tmp_path / "dod/dodo/b.h5", [-1, *CONSENSUS], DOD_O)
    write_night(tmp_path / "dod/dodo/5d8e93a5-d26a-436d-bc2c-e9527dc92cbf.h5", [-1], DOD_O)
    with caplog.at_level(logging.INFO, "sleepjax"):
        healthy = build("dod_h", tmp_path / "dod", channels="eeg,eog,ecg")
    assert "the authors' consensus" in caplog.text
    assert [each.derivation for each in healthy.info.inputs[:1]] == ["C3-M2"]
    strengths = healthy.read(np.arange(8)).std(axis=(0, 1)) / 10
    # Resampling white noise from 250 to 100 Hz keeps two fifths of its power.
    np.testing.assert_allclose(strengths / strengths[0], [1, 2, 3.5], rtol=0.05)
    assert strengths[0] == pytest.approx(2 * 0.4**0.5, rel=0.1)
    assert healthy.labels["stage"].tolist() == CONSENSUS
    assert healthy.scorings is None and healthy.subjects == ["a"]
    patients = build("dod_o", tmp_path / "dod")
    assert patients.info.inputs[0].derivation == "C4-M1" and patients.subjects == ["b"]
    assert patients.labels["stage"].tolist() == [-1, *CONSENSUS]


def test_uncut_scorers_are_cut_like_the_signals(build, tmp_path):
    write_night(tmp_path / "dod/dodh/a.h5", CONSENSUS)
    other = [1, 1, 1, 2, 3, 3, 4, 4]
    scorings = [[0, 0, *other, 0, -1], [-1, -1, *CONSENSUS, 0, 0], [-1, 0, *CONSENSUS, -1, -1]]
    write_scorers(folder := tmp_path / "dod/evaluation/scorers/dodh", "a", scorings)
    dataset = build("dod_h", tmp_path / "dod")
    assert dataset.labels["stage"].tolist() == other
    assert dataset.scorings.T.tolist() == [other, CONSENSUS, CONSENSUS]
    (folder / "scorer_3").rename(folder / "scorer_4")
    assert build("dod_h", tmp_path / "dod").scorers == (1, 2, 4)
    (folder / "scorer_2/a.json").write_text("[0, 1")
    with pytest.warns(SleepjaxWarning, match="Scorer 2 is left out"):
        dataset = build("dod_h", tmp_path / "dod")
    assert dataset.scorers == (1, 4) and dataset.labels["stage"].tolist() == other


def test_scorers_that_do_not_fit_the_night_are_an_error(build, tmp_path):
    write_night(tmp_path / "dod/a.h5", CONSENSUS)
    write_scorers(tmp_path / "dod", "a", [[4, 3, 2, 1, 0, 4, 3, 2, 1, 0]] * 2)
    with pytest.raises(SleepjaxError, match="do not show how the two line up"):
        build("dod_h", tmp_path / "dod")


def test_a_night_without_scorers_does_not_fall_back_to_the_consensus(build, tmp_path):
    for name in "ab":
        write_night(tmp_path / f"dod/{name}.h5", CONSENSUS)
    write_scorers(tmp_path / "dod", "a", [CONSENSUS] * 2)
    with pytest.raises(SleepjaxError, match=r"Add scorer_N/b\.json"):
        build("dod_h", tmp_path / "dod")


def test_missing_and_damaged_files_are_explained(build, tmp_path):
    (source := tmp_path / "dod").mkdir()
    for given in ("", source):
        with pytest.raises(SleepjaxError, match=r"zenodo\.org"):
            build("dod_o", given)
    write_night(source / "a.h5", CONSENSUS)
    (source / "a.h5").write_bytes((source / "a.h5").read_bytes()[:5000])
    with pytest.raises(SleepjaxError, match=r"a\.h5 cannot be read as an HDF5 file"):
        build("dod_o", source)
