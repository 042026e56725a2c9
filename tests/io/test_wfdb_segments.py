"""WFDB records whose header lists other records as its segments."""

import datetime

import numpy as np
import pytest
import wfdb

import sleepjax
from sleepjax.datasets.finding.nights import find_nights, nights_among


def write_segment(folder, name, labels, frames=3000, gain=10, unit="uV"):
    digital = np.random.default_rng(list(name.encode())).integers(-500, 500, (frames, len(labels)))
    each = {"units": unit, "fmt": "16", "adc_gain": gain, "baseline": 3}
    fields = {field: [value] * len(labels) for field, value in each.items()}
    wfdb.wrsamp(name, 100, sig_name=labels, d_signal=digital, write_dir=str(folder), **fields)
    return (digital.T - 3) / gain


def write_header(folder, segments, signals=2):
    first = f"night/{len(segments)} {signals} 100 {sum(n for _, n in segments)} 23:00:00 04/03/2021"
    (folder / "night.hea").write_text("\n".join([first, *(f"{s} {n}" for s, n in segments), ""]))
    return folder / "night.hea"


@pytest.fixture
def variable(tmp_path):
    """Null segments at both ends and inside, and segments with other channels and gains."""
    signals = (f"~ 0 10/uV 16 0 0 0 0 {label}\n" for label in ("C4-M1", "ECG"))
    (tmp_path / "night_layout.hea").write_text("".join(["night_layout 2 100 0\n", *signals]))
    write_segment(tmp_path, "night_1", ["C4-M1"])
    write_segment(tmp_path, "night_2", ["ECG", "C4-M1"], 1234, gain=4)
    write_segment(tmp_path, "night_3", ["ECG"], gain=50)
    lengths = [0, 250, 3000, 1234, 777, 3000, 100]
    names = ["night_layout", "~", "night_1", "night_2", "~", "night_3", "~"]
    return write_header(tmp_path, list(zip(names, lengths, strict=True)))


def test_a_variable_layout_gives_the_samples_that_wfdb_gives(variable):
    ours, theirs = sleepjax.read_recording(variable), wfdb.rdrecord(str(variable.with_suffix("")))
    assert [channel.label for channel in ours.channels] == theirs.sig_name
    np.testing.assert_allclose([ours.samples(c) for c in ours.channels], theirs.p_signal.T, 1e-6)
    np.testing.assert_allclose(ours.gaps, [(44.84, 52.61)])
    assert (ours.start, ours.date) == (datetime.time(23), datetime.date(2021, 3, 4))


def test_a_fixed_layout_is_joined_in_one_unit(tmp_path):
    first = write_segment(tmp_path, "a", ["C4-M1"], gain=10_000, unit="mV")
    second = write_segment(tmp_path, "b", ["C4-M1"])
    night = sleepjax.read_recording(write_header(tmp_path, [("a", 3000), ("b", 3000)], 1))
    assert (night.segments, night.channels[0].unit) == (((0, 60),), "uV")
    np.testing.assert_allclose(night.channels[0].load(), np.append(1000 * first, second), 1e-6)


def test_a_segment_that_is_cut_short_does_not_shift_the_later_ones(variable):
    whole = sleepjax.read_recording(variable)
    expected = whole.samples(whole.channels[0])
    expected[1250:3250] = np.nan
    file = variable.with_name("night_1.dat")
    file.write_bytes(file.read_bytes()[:2000])
    night = sleepjax.read_recording(variable)
    np.testing.assert_array_equal(night.samples(night.channels[0]), expected)


@pytest.mark.parametrize("name", ["night_2.hea", "night_2.dat"])
def test_a_missing_file_of_a_segment_is_named(variable, name):
    variable.with_name(name).unlink()
    with pytest.raises(sleepjax.SleepjaxError, match=f"Put {name} beside it"):
        sleepjax.read_recording(variable)


def test_segments_are_not_nights_of_their_own(variable):
    folder = variable.parent
    for nights in (find_nights(str(folder)), nights_among(sorted(folder.glob("*.hea")))):
        assert [night.name for night in nights] == ["night"]
        assert set(nights[0].signal_files) == set(folder.iterdir())
    assert nights_among([folder / "night_1.hea"])[0].recording().duration_s == 30
