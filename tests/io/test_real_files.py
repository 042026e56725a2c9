import json

import edfio
import numpy as np
import pytest

from sleepjax import read_hypnogram, read_recording


@pytest.fixture
def inspect(real, cli):
    def run(name, *flags):
        code, out, error = cli("inspect", real / name, "--json", *flags)
        assert code == 0, error
        return json.loads(out)

    return run


@pytest.mark.parametrize(
    ("name", "signals", "duration_s", "rates", "roles"),
    [
        (
            "formats/sleep_edf_header.edf",
            7,
            300,
            {100, 1},
            {"eeg": "EEG Fpz-Cz", "eog": "EOG horizontal"},
        ),
        ("formats/sleep_edf_header.bdf", 7, 300, {100, 1}, {"eeg": "EEG Fpz-Cz"}),
        (
            "formats/nox_a1_export.edf",
            89,
            120,
            {200, 75},
            {"eeg": "C4-M1", "ppg": "Pulse Waveform", "chest": "Chest"},
        ),
        (
            "formats/psg_ipa_excerpt.edf",
            13,
            150,
            {256, 32, 4},
            {"eeg": "EEG C4-M1", "airflow": "Resp nasal"},
        ),
        ("formats/duplicate_channel_labels.edf", 3, 10, {250}, {}),
        ("formats/mixed_rates.edf", 2, 110, {100, 12.8}, {}),
        ("formats/fractional_rates.bdf", 5, 30, {487.5, 499.5}, {}),
        ("formats/fractional_record.edf", 25, 9.59375, {128}, {}),
        ("shhs/header_only.edf", 14, 0, {125, 50, 10, 1}, {"eeg": "EEG", "airflow": "NEW AIR"}),
        ("shhs/header_only_invalid_date.edf", 14, 0, {125}, {"eeg": "EEG", "abdomen": "ABDO RES"}),
    ],
)
def test_recordings(inspect, name, signals, duration_s, rates, roles):
    found = inspect(name)
    assert (len(found["channels"]), found["duration_s"], found["gaps"]) == (signals, duration_s, [])
    assert rates <= {channel["rate_hz"] for channel in found["channels"]}
    assert roles.items() <= found["roles"].items()


@pytest.mark.parametrize(
    ("name", "flags", "counts"),
    [
        ("SC4001EC-Hypnogram.bdf", [], [1997, 58, 250, 220, 125]),
        ("hmc_scoring.edf", [], [151, 109, 430, 23, 141]),
        ("noxturnal_events.csv", [], [213, 66, 466, 364, 249]),
        (
            "sub-1_task-Sleep_acq-psg_events.tsv",
            ["--stage-column=stage_hum", "--stage-codes=rem4"],
            [200, 57, 398, 172, 87],
        ),
    ],
)
def test_scorings(inspect, name, flags, counts):
    assert list(inspect(f"formats/{name}", *flags)["counts"].values())[:5] == counts


def test_an_ambiguous_table_names_the_options_that_settle_it(real, cli):
    table = real / "formats/sub-1_task-Sleep_acq-psg_events.tsv"
    assert "--stage-column" in cli("inspect", table)[2]
    assert "--stage-codes" in cli("inspect", table, "--stage-column=stage_hum")[2]


def test_each_sleep_edf_hypnogram_equals_its_published_table(real, inspect):
    files = sorted((real / "sleep_edf/hypnograms").glob("*.edf"))
    assert len(files) == 35
    for file in files:
        study = {"SC": "cassette", "ST": "telemetry"}[file.name[:2]]
        night = f"sub-{study}{file.name[3:5]}_ses-night{file.name[5]}"
        table = real / f"sleep_edf/scoring/{night}_task-sleep_events.tsv"
        ours, theirs = (" ".join(inspect(path)["stages"]).rstrip("? ") for path in (file, table))
        assert ours == theirs, file


@pytest.mark.parametrize("name", ["nox_a1_export.edf", "mixed_rates.edf", "fractional_rates.bdf"])
def test_samples_equal_edfios(real, name):
    path = real / "formats" / name
    theirs = (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(path).signals
    for ours, signal in zip(read_recording(path).channels, theirs, strict=True):
        np.testing.assert_allclose(ours.load(), signal.data, rtol=1e-6, atol=1e-9)


def test_the_gaps_of_a_discontinuous_file_are_where_its_scoring_has_holes(real):
    recording = read_recording(real / "ucddb/nights/ucddb022.edf")
    absent = np.isnan(recording.samples(recording.channels[0])).reshape(-1, 3840).all(axis=1)
    assert len(recording.gaps) == 46
    np.testing.assert_array_equal(
        absent, read_hypnogram(real / "ucddb/nights/ucddb022.tsv").stages < 0
    )
