import tracemalloc

import mne
import numpy as np
import pytest
import wfdb

from sleepjax import read_recording
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from tests.support import files


@pytest.fixture
def edf(tmp_path):
    return files.write_edf(tmp_path / "night.edf", files.noise(["EEG"], 2))


def patched(path, at, text):
    content = path.read_bytes()
    path.write_bytes(content[:at] + text + content[at + len(text) :])


@pytest.mark.parametrize("suffix", [".fif", ".vhdr", ".set", ".hea"])
def test_other_formats_give_the_same_samples(tmp_path, suffix):
    if writer := {".vhdr": "pybv", ".set": "eeglabio"}.get(suffix):
        pytest.importorskip(writer)
    volts, path = (
        np.random.default_rng(0).normal(0, 2e-5, (2, 6000)),
        tmp_path / f"night_raw{suffix}",
    )
    raw = mne.io.RawArray(volts, mne.create_info(["C4-M1", "E1-M2"], 100, "eeg"), verbose="error")
    if suffix == ".hea":
        wfdb.wrsamp(
            "night_raw",
            100,
            ["V"] * 2,
            raw.ch_names,
            volts.T,
            fmt=["16"] * 2,
            write_dir=str(tmp_path),
        )
    elif suffix == ".fif":
        raw.save(path, verbose="error")
    else:
        raw.export(path, verbose="error")
    recording = read_recording(path)
    channel = recording.channels[1]
    assert (recording.duration_s, channel.label, channel.rate_hz, channel.unit) == (
        60,
        "E1-M2",
        100,
        "V",
    )
    np.testing.assert_allclose(channel.load(), volts[1], atol=1e-8)


def test_a_file_that_is_cut_short_gives_its_complete_records(edf):
    edf.write_bytes(edf.read_bytes()[:-250])
    with pytest.warns(SleepjaxWarning, match="cut short"):
        assert read_recording(edf).duration_s == 58


def test_records_beyond_the_count_in_the_header_are_read_but_padding_is_not(edf):
    whole, samples = edf.read_bytes(), read_recording(edf).channels[0].load()
    patched(edf, 236, b"10      ")
    with pytest.warns(SleepjaxWarning, match="using all 60"):
        np.testing.assert_array_equal(read_recording(edf).channels[0].load(), samples)
    edf.write_bytes(whole + bytes(1000))
    with pytest.warns(SleepjaxWarning, match="padding"):
        assert read_recording(edf).duration_s == 60


@pytest.mark.parametrize(
    ("at", "text", "warning"), [(236, b"-1      ", "length"), (168, b"00.00.00", "date")]
)
def test_a_sloppy_header_gives_a_warning(edf, at, text, warning):
    patched(edf, at, text)
    with pytest.warns(SleepjaxWarning, match=warning):
        assert read_recording(edf).duration_s == 60


@pytest.mark.parametrize(
    ("keep", "message"), [(0, "empty"), (100, "cut off"), (400, "cut off"), (512, "promises")]
)
def test_a_file_without_records_is_refused(edf, keep, message):
    edf.write_bytes(edf.read_bytes()[:keep])
    with pytest.raises(SleepjaxError, match=message):
        read_recording(edf)


@pytest.mark.parametrize(
    ("at", "text", "message"),
    [
        (0, b"<html>", "does not start"),
        (252, b"2000", "1,024"),
        (244, b"99999", "limit is 14"),
        (192, b"EDF+D", "gaps"),
    ],
)
def test_a_header_that_cannot_be_right_is_refused(edf, at, text, message):
    patched(edf, at, text)
    with pytest.raises(SleepjaxError, match=message):
        read_recording(edf)


def test_one_channel_of_a_day_long_file_loads_alone(tmp_path):
    path = files.write_edf(
        tmp_path / "day.edf", files.noise([f"S{i}" for i in range(30)], 1), record_s=30
    )
    patched(path, 236, b"2880    ")
    with path.open("r+b") as file:
        file.truncate(256 * 31 + 2880 * 30 * 6000)
    tracemalloc.start()
    samples = read_recording(path).channels[7].load()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(samples) == 8_640_000
    assert peak < 1.5 * samples.nbytes
