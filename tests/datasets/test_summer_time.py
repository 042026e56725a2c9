"""A night that was recorded in several stretches while the clocks changed."""

import datetime
import time
import zoneinfo

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sleepjax
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.datasets.finding.nights import find_nights
from sleepjax.io.annotations.marks import Options
from sleepjax.io.parts import pauses
from sleepjax.io.placement import place
from sleepjax.io.time_zones import clock_changes
from tests.support import files
from tests.support.lights import in_bed

MINUTE = datetime.timedelta(minutes=1)
# The moments of published changes, in UTC.
CHANGES = [
    ("Europe/Berlin", "2021-03-28T01:00Z"),
    ("Europe/Berlin", "2021-10-31T01:00Z"),
    ("Europe/London", "2019-10-27T01:00Z"),
    ("America/New_York", "2005-04-03T07:00Z"),
    ("America/Chicago", "2023-11-05T07:00Z"),
    ("America/Santiago", "2023-04-02T03:00Z"),
    ("Australia/Sydney", "2022-10-01T16:00Z"),
    ("Pacific/Auckland", "2022-04-02T14:00Z"),
]
SPRING, AUTUMN = CHANGES[:2]
NAMES = {
    "parts": lambda number, start: f"p01_part{number + 1}",
    "stamps": lambda number, start: f"p01_{start:%Y%m%d_%H%M%S}",
    "any": lambda number, start: f"{917 - number:08}",
}


def local(change, minutes):
    moment = datetime.datetime.fromisoformat(change[1]) + minutes * MINUTE
    return moment.astimezone(zoneinfo.ZoneInfo(change[0]))


def write(folder, starts, naming="parts", minutes=10):
    names = [NAMES[naming](number, start) for number, start in enumerate(starts)]
    for name, start in zip(names, starts, strict=True):
        signals = files.noise(["C4-M1"], 2 * minutes, rate_hz=1)
        files.write_edf(folder / f"{name}.edf", signals, start.time(), 30, start.date())
    return [f"{name}.edf" for name in names]


def offsets_min(folder):
    (night,) = find_nights(str(folder))
    night.recording()
    return {part.files[0].name: part.offset_s / 60 for part in night.parts}


@settings(max_examples=40)
@given(st.sampled_from(CHANGES), st.integers(-900, -1), st.integers(0, 900))
def test_a_change_lies_between_any_clock_readings_around_it(change, before_min, after_min):
    first, second = local(change, before_min), local(change, after_min)
    found = clock_changes(first.replace(tzinfo=None), second.replace(tzinfo=None))
    jump_s = (second.utcoffset() - first.utcoffset()).total_seconds()
    assert [each.jump_s for each in found if change[0] in each.zones] == [jump_s]


@pytest.mark.parametrize("naming", NAMES)
@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_parts_are_joined_by_the_time_that_really_passed(tmp_path, change, naming):
    names = write(tmp_path, [local(change, at) for at in (-22, -11, 2, 12)], naming)
    with pytest.warns(SleepjaxWarning, match="summer time, so this file starts 3 min after"):
        assert offsets_min(tmp_path) == dict(zip(names, [0, 11, 24, 34], strict=True))


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_the_change_may_lie_inside_a_part_and_the_machine_in_any_zone(
    tmp_path, change, monkeypatch, request
):
    request.addfinalizer(time.tzset)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        write(tmp_path, [local(change, -150), local(change, 151)], minutes=300)
        assert list(offsets_min(tmp_path).values()) == [0, 301]


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_clock_times_after_the_change_are_placed_by_the_new_clock(tmp_path, change):
    write(tmp_path, [local(change, -100), local(change, 0)], minutes=100)
    recording = find_nights(str(tmp_path))[0].recording()
    lights = [f"{local(change, at):%H:%M}" for at in (-90, 70)]
    assert in_bed(recording, *lights) == (600, 170 * 60)
    table = tmp_path / "scoring.csv"
    rows = [f"{local(change, 70 + i / 2):%H:%M:%S},{name}\n" for i, name in enumerate("WWRR")]
    table.write_text("".join(["time,stage\n", *rows]))
    placed = place(sleepjax.read_hypnogram(table), recording).hypnogram
    assert placed.extent_s == (170 * 60, 172 * 60)


def test_an_overlap_settles_a_long_pause_in_autumn(tmp_path):
    write(tmp_path, [local(AUTUMN, -15), local(AUTUMN, 35)])
    assert list(offsets_min(tmp_path).values()) == [0, 50]


@pytest.mark.parametrize(
    ("first", "after_min"),
    [("2021-03-21T01:50", 70), ("2021-03-28T11:50", 70), ("2021-10-31T02:50", 11)],
)
def test_other_dates_and_hours_and_a_clock_that_was_not_changed_keep_their_gap(
    tmp_path, first, after_min, recwarn
):
    start = datetime.datetime.fromisoformat(first)
    write(tmp_path, [start, start + after_min * MINUTE])
    assert list(offsets_min(tmp_path).values()) == [0, after_min] and not recwarn


@pytest.mark.parametrize(("change", "pause_min"), [(SPRING, 40), (AUTUMN, 100)])
def test_a_pause_with_two_readings_needs_a_table_of_scans(tmp_path, change, pause_min):
    starts = [local(change, -10), local(change, pause_min)]
    names = write(tmp_path, starts)
    (night,) = find_nights(str(tmp_path))  # Other nights of the folder are not stopped.
    with pytest.raises(SleepjaxError, match=r"(?s)40 or 100 min.*summer time.*p01_scans.tsv"):
        night.recording()
    rows = [f"{name}\t{start.isoformat()}\n" for name, start in zip(names, starts, strict=True)]
    (tmp_path / "p01_scans.tsv").write_text("".join(["filename\tacq_time\n", *rows]))
    assert list(offsets_min(tmp_path).values()) == [0, 10 + pause_min]
    assert tmp_path / "p01_scans.tsv" in find_nights(str(tmp_path))[0].signal_files


def test_local_times_that_a_table_of_scans_calls_utc_settle_nothing(tmp_path):
    starts = [local(SPRING, -10), local(SPRING, 0)]
    names = write(tmp_path / "eeg", starts)
    rows = [f"eeg/{n}\t{s:%Y-%m-%dT%H:%M:%S}Z\n" for n, s in zip(names, starts, strict=True)]
    (tmp_path / "sub-01_scans.tsv").write_text("".join(["filename\tacq_time\n", *rows]))
    assert list(offsets_min(tmp_path).values()) == [0, 10]


def test_a_gap_between_fif_files_is_real_since_they_count_in_utc(tmp_path):
    for number, start in enumerate(["2021-03-28T01:50Z", "2021-03-28T03:00Z"]):
        raw = mne.io.RawArray(np.ones((1, 600)), mne.create_info(["C4"], 1, "eeg"), verbose="error")
        raw.set_meas_date(datetime.datetime.fromisoformat(start))
        raw.save(tmp_path / f"p01_part{number}_raw.fif", verbose="error")
    assert list(offsets_min(tmp_path).values()) == [0, 70]


STAGES = [0] * 10 + [2] * 10 + [3] * 10 + [4] * 10


@pytest.mark.parametrize(("change", "skipped"), [(SPRING, 0), (SPRING, 120), (AUTUMN, 0)])
def test_one_hypnogram_stays_aligned_with_all_parts(tmp_path, change, skipped):
    write(tmp_path, [local(change, -10), local(change, 0)])
    files.write_table(tmp_path / "p01.tsv", STAGES[:20] + [-1] * skipped + STAGES[20:])
    recording, hypnogram = find_nights(str(tmp_path))[0].labelled(Options())
    assert (recording.segments, hypnogram.stages.tolist()) == (((0, 1200),), STAGES)


def test_a_hypnogram_that_has_stages_in_the_skipped_hour_is_refused(tmp_path):
    write(tmp_path, [local(SPRING, -10), local(SPRING, 0)])
    files.write_table(tmp_path / "p01.tsv", STAGES[:20] + [2] * 120 + STAGES[20:])
    with pytest.raises(SleepjaxError, match="summer time"):
        find_nights(str(tmp_path))[0].labelled(Options())


@pytest.mark.parametrize(
    ("start", "jump_s", "gaps"),
    [
        (local(SPRING, -10), 3600, []),
        (local(AUTUMN, -10), -3600, []),
        (local(SPRING, -10 - 24 * 60), 3600, [(600, 4200)]),
    ],
)
def test_records_that_are_timed_by_the_local_clock(tmp_path, start, jump_s, gaps):
    signals = [edfio.EdfSignal(np.arange(1200.0), 1, label="C4-M1")]
    notes = [edfio.EdfAnnotation(0, None, "x" * 40)]  # It makes room in each record.
    about = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()}
    edf = edfio.Edf(signals, data_record_duration=30, annotations=notes, **about).to_bytes()
    content, size = bytearray(edf.replace(b"EDF+C", b"EDF+D")), (len(edf) - 768) // 40
    for number in range(40):
        onset_s = 30 * number + jump_s * (number >= 20)
        text = f"+{onset_s}\x14\x14\0+{onset_s + 5}\x14Arousal\x14".replace("+-", "-").encode()
        at = 768 + size * number
        content[at + 60 : at + size] = text.ljust(size - 60, b"\0")
    (tmp_path / "night.edf").write_bytes(content)
    night = sleepjax.read_recording(tmp_path / "night.edf")
    assert night.gaps == gaps
    onsets_s = np.array([marker[0] for marker in night.markers()])
    np.testing.assert_array_equal(night.without_gaps(onsets_s), 5 + 30 * np.arange(40))


@pytest.mark.parametrize(
    ("change", "pause_min", "length_s"), [(SPRING, 2, 120), (AUTUMN, 2, 120), (SPRING, 40, None)]
)
def test_a_pause_in_a_brainvision_file(tmp_path, change, pause_min, length_s):
    stamps = [f"{local(change, at):%Y%m%d%H%M%S%f}" for at in (-10, pause_min)]
    rows = [f"Mk{i}=New Segment,,{1 + 600 * i},1,0,{stamp}\n" for i, stamp in enumerate(stamps)]
    (tmp_path / "night.vmrk").write_text("".join(rows))
    (tmp_path / "night.vhdr").write_text("MarkerFile=night.vmrk\n")
    assert pauses.of_brainvision(tmp_path / "night.vhdr", 1) == [(600, length_s)]
