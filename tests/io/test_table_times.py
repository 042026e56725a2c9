"""The ways in which wearables, spreadsheets and people write the times of a table."""

import datetime
import itertools
import random
import zoneinfo

import numpy as np
import pytest

from sleepjax import read_hypnogram
from sleepjax.core.errors import SleepjaxError, collect_warnings
from sleepjax.core.origin import Dated, Zoned
from sleepjax.io.annotations.marks import Options
from sleepjax.io.tables.long import read_long_table

NAMES = ["W", "N1", "N2", "N3", "REM"]
RUNS = [(0, 5), (1, 3), (2, 7), (0, 1), (3, 6), (2, 2), (4, 5), (0, 3)]  # Stages and their epochs.
STAGES = [stage for stage, epochs in RUNS for _ in range(epochs)]
EPOCHS = [(stage, 1) for stage in STAGES]
START = datetime.datetime(2024, 2, 5, 23, 52)


def rows(form, runs=RUNS, epoch_s=30, start=START):
    lines, at_s = [], 0
    for stage, epochs in runs:
        s = epochs * epoch_s
        at, end = (start + datetime.timedelta(seconds=each) for each in (at_s, at_s + s))
        if start.tzinfo:
            at = datetime.datetime.fromtimestamp(start.timestamp() + at_s, start.tzinfo)
        unix = int(at.replace(tzinfo=datetime.UTC).timestamp())
        times = {"at": at, "end": end, "onset": at_s, "unix": unix, "s": s, "min": s / 60}
        short = {"mmss": f"{at_s // 60:02}:{at_s % 60:02}", "lasts": f"{s // 60:02}:{s % 60:02}"}
        lines.append(
            form.format(
                **times,
                **short,
                ms=1000 * s,
                hours=s / 3600,
                serial=unix / 86400 + 25569,
                stage=NAMES[stage],
            )
        )
        at_s += s
    return lines


@pytest.fixture
def read(tmp_path):
    def read(header, lines, **options):
        (tmp_path / "a.csv").write_text("\n".join([header, *lines]).strip())
        with collect_warnings() as said:
            if header.startswith("subject"):
                table = read_long_table(tmp_path / "a.csv", Options())
                (found,) = (table.hypnogram(night, "ann") for night in table.nights)
            else:
                found = read_hypnogram(tmp_path / "a.csv", **options)
        read.said = " ".join(said)
        return found

    return read


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("dateTime,level,seconds", "{at:%Y-%m-%dT%H:%M:%S}.000,{stage},{s}"),
        ("secs;stage;time", "{s};{stage};{at:%H:%M:%S}"),
        ("timestamp,stage,minutes", "{unix},{stage},{min}"),
        ("timestamp,stage,ms", "{unix}000,{stage},{ms}"),
        ("ts,stage,seconds", "{unix},{stage},{s}"),
        ("onset,seconds,stage", "{onset},{s},{stage}"),
        ("seconds,length,stage", "{onset},{s},{stage}"),
        ("stage,minutes", "{stage},{min}"),
        ("start,length,stage", "{at},{min},{stage}"),
        ("start,duration,stage", "{at},{ms},{stage}"),
        ("start,duration,stage", "{at},{lasts},{stage}"),
        ("startTimeInSeconds,durationInSeconds,stage", "{unix},{s},{stage}"),
        ("date,stage,stage_duration_min", "{at},{stage},{min}"),
        ("start date,start time,seconds,stage", "{at:%d/%m/%Y},{at:%H:%M:%S},{s},{stage}"),
        ("time,level,seconds", "{at:%m/%d/%Y %H:%M},{stage},{s}"),
        ("start;end;stage", "{at:%b %d, %Y at %I:%M:%S %p};{end:%b %d, %Y at %I:%M:%S %p};{stage}"),
        ("time,seconds,stage", "{serial},{s},{stage}"),
        ("start,stage,span", "{at},{stage},{s}"),
        ("local_date_time,timestamp,duration,level", "{at},0,{s},{stage}"),
        ("start,end,duration (hr),stage", "{at},{end},{hours:.2f},{stage}"),
        ("time,duration,stage", "{mmss},{s},{stage}"),
    ],
)
def test_durations_are_found_under_any_usual_name_and_unit(read, header, form):
    found = read(header, rows(form))
    assert found.stages.tolist() == STAGES and not found.open_ended and not read.said


def test_a_rising_column_of_seconds_beside_a_clock_gives_onsets(read):
    lines = rows("{at:%H:%M:%S},{onset},{stage}", EPOCHS)
    assert read("time,seconds,stage", lines).stages.tolist() == STAGES


@pytest.mark.parametrize("start", [START, START.replace(hour=0), START.replace(hour=13)])
@pytest.mark.parametrize("epoch_s", [30, 60, 300])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,stage", "{at:%H:%M},{stage}"),
        ("", "{at:%H:%M} {stage}"),
        ("", "{at:%I:%M %p} {stage}"),
        ("Zeit;Stadium", "{at:%H.%M};{stage}"),
        ("time;stage", "{at:%I:%M %p};{stage}"),
        ("time,stage", "{at:%d.%m.%Y %H:%M},{stage}"),
        ("time,stage", "{at:%Y-%m-%dT%H:%M}+01:00,{stage}"),
        ("date,time,stage", "{at:%d-%b-%Y},{at:%H:%M},{stage}"),
        ("subject,time,ann,bob", "a,{at:%H:%M},{stage},W"),
        ("subject,time,ann,bob", "a,{serial},{stage},W"),
    ],
)
def test_clock_times_need_no_seconds(read, header, form, epoch_s, start):
    found = read(header, rows(form, EPOCHS, epoch_s, start))
    assert found.stages.tolist() == np.repeat(STAGES, epoch_s // 30).tolist()
    assert found.start == start.time()


@pytest.mark.parametrize(
    "form", ["{at:%H:%M},{end:%H:%M},{stage}", "{at:%H:%M}-{end:%H:%M},,{stage}"]
)
def test_starts_and_ends_need_no_seconds(read, form):
    found = read("start,end,stage", rows(form, RUNS, 60))
    assert found.stages.tolist() == np.repeat(STAGES, 2).tolist()


def test_minutes_and_seconds_are_told_from_hours_and_minutes_or_else_are_an_error(read):
    assert read("time,stage", rows("{mmss},{stage}", EPOCHS * 3)).stages.tolist() == STAGES * 3
    long = read("subject,time,ann,bob", rows("a,{mmss},{stage},W", EPOCHS))
    assert long.stages.tolist() == STAGES
    lines = rows("{mmss},{stage}", EPOCHS)
    with pytest.raises(SleepjaxError, match="hours and minutes, or minutes and seconds"):
        read("time,stage", lines)
    assert len(read("time (mm:ss),stage", lines).stages) == len(STAGES)
    assert len(read("time (hh:mm),stage", lines).stages) == 60 * len(STAGES)
    with pytest.raises(SleepjaxError, match=r"duration \(mm:ss\)"):
        read("stage,duration", rows("{stage},{lasts}"))


@pytest.mark.parametrize("epoch_s", [120, 300, 900])
@pytest.mark.parametrize("time", ["{at}", "{at:%H:%M:%S}", "{unix}", "{onset}"])
def test_the_last_row_lasts_as_long_as_the_others_unless_only_changes_are_listed(
    read, time, epoch_s
):
    found = read("time,stage", rows(time + ",{stage}", EPOCHS, epoch_s))
    assert len(found.stages) == len(STAGES) * epoch_s // 30 and not found.open_ended
    changes = [(stage, 1) for stage, _ in RUNS]
    assert read("time,stage", rows(time + ",{stage}", changes, epoch_s)).open_ended


LAYOUTS = {
    "time,stage": ("{at:DATE %H:%M:%S},{stage}", EPOCHS),
    "date,time,stage": ("{at:DATE},{at:%H:%M:%S},{stage}", EPOCHS),
    "start,end,stage": ("{at:DATE %H:%M:%S},{end:DATE %H:%M:%S},{stage}", RUNS),
    "start,seconds,stage": ("{at:DATE %H:%M:%S},{s},{stage}", RUNS),
    "subject,time,ann,bob": ("a,{at:DATE %H:%M:%S},{stage},W", EPOCHS),
}


@pytest.mark.parametrize("header", LAYOUTS)
@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y"])
def test_one_mistyped_date_is_corrected_and_reported_in_any_row(read, header, date):
    form, runs = LAYOUTS[header]
    clean, rng = rows(form.replace("DATE", date), runs), random.Random(header + date)
    typos = [("%d", "07"), ("%d", "04"), ("%d", "31"), ("%m", "03"), ("%m", "13")]
    typos.append(("%Y", "2042") if "%Y" in date else ("%y", "23"))
    for (field, typo), at in itertools.product(typos, [0, rng.randrange(len(runs)), len(runs) - 1]):
        typed = form.replace("DATE", date.replace(field, typo), 1).replace("DATE", date)
        lines = [*clean[:at], rows(typed, runs)[at], *clean[at + 1 :]]
        found = read(header, lines)
        assert found.stages.tolist() == STAGES and f"line {at + 2}:" in read.said, lines[at]
        assert header.startswith("subject") or Dated(START) in found.origins


def test_a_mistyped_date_is_corrected_in_an_end_and_in_a_table_with_the_newest_row_first(read):
    lines = rows("{at},{end},{stage}")
    lines[1] = lines[1].replace(",2024-02", ",2024-03")
    assert read("start,end,stage", lines).stages.tolist() == STAGES and "line 3:" in read.said
    lines[5] = lines[5].replace("2024", "2025", 1)
    assert read("start,end,stage", lines[::-1]).stages.tolist() == STAGES


def test_a_mistyped_date_that_nothing_settles_is_an_error_with_its_line(read):
    changes = rows("{at},{stage}")
    changes[-1] = changes[-1].replace("02-06", "02-07")
    with pytest.raises(SleepjaxError, match=r"line 9: .*mistyped"):
        read("time,stage", changes)
    lines = rows("{at},{stage}", EPOCHS)
    with pytest.raises(SleepjaxError, match=r"line 18: .*mistyped"):
        read("time,stage", [line.replace("02-06", "03-06") for line in lines])
    with pytest.raises(SleepjaxError, match=r"line 33: .*mistyped"):
        read("time,stage", [*lines[:4], *lines[5:], lines[4].replace("02-05", "02-09")])


@pytest.mark.parametrize("form", ["{at},{end},{stage}", "{at},,{stage}"])
def test_an_export_of_several_nights_has_no_mistyped_dates(read, form):
    rng = random.Random(form)
    for _ in range(20):
        days = [0, *sorted(rng.sample(range(1, 13), 3))]
        starts = [START + datetime.timedelta(day, 60 * rng.randint(-90, 90)) for day in days]
        # A night without stages is one long row.
        nights = [RUNS, *(rng.choice([RUNS, [(2, 800)]]) if "end" in form else RUNS for _ in "abc")]
        lines = [line for n, s in zip(nights, starts, strict=True) for line in rows(form, n, 30, s)]
        found = read("start,end,stage", lines[:: rng.choice([1, -1])])
        assert not read.said and len(found.stages) > (starts[-1] - starts[0]).total_seconds() / 30
    late = rows(form, start=START + datetime.timedelta(20))
    with pytest.raises(SleepjaxError, match="limit is 14"):
        read("start,end,stage", [*rows(form), *late])


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", (2024, 3, 31, 1, 52)),
        ("Europe/Berlin", (2024, 10, 27, 2, 52)),
        ("America/New_York", (2005, 4, 3, 1, 52)),
        ("Africa/Cairo", (2024, 4, 25, 23, 52)),
        ("America/Santiago", (2024, 4, 6, 23, 52)),
    ],
)
def test_a_change_of_the_clocks_is_read_from_the_offset_or_from_the_date(read, zone, start):
    start = datetime.datetime(*start, tzinfo=zoneinfo.ZoneInfo(zone))
    for header, form in [("time,stage", "{stage}"), ("subject,time,ann,bob", "{stage},W")]:
        lines = rows("a," * ("W" in form) + "{at:%Y-%m-%d %H:%M:%S}," + form, EPOCHS, 30, start)
        assert read(header, lines).stages.tolist() == STAGES and "summer time" in read.said
    for order in (1, -1):
        found = read("time,stage", rows("{at},{stage}", EPOCHS, 30, start)[::order])
        assert found.stages.tolist() == STAGES and not read.said
        assert found.origins[0].moment.isoformat() == start.isoformat()


def test_a_date_may_name_the_night_and_stay_the_same_at_midnight(read):
    lines = [row for day in "56" for row in rows(f"2024-02-0{day},{{at:%T}},{{stage}}", EPOCHS)]
    found = read("date,time,stage", lines).stages.tolist()
    assert found == STAGES + [-1] * (2880 - len(STAGES)) + STAGES


def test_an_hour_without_rows_is_a_pause_if_no_clock_was_changed(read):
    start = datetime.datetime(2024, 2, 6, 1, 44)
    lines = rows("{at},{stage}", EPOCHS, 30, start)
    lines += rows("{at},{stage}", EPOCHS, 30, start.replace(hour=3, minute=0))
    assert read("time,stage", lines).stages.tolist() == STAGES + [-1] * 120 + STAGES


@pytest.mark.parametrize(("header", "time"), [("time", "{unix}"), ("startGMT", "{at}")])
def test_unix_times_and_a_column_in_gmt_are_in_utc(read, header, time):
    found = read(f"{header},stage", rows(time + ",{stage}", EPOCHS))
    assert found.origins == (Zoned(START.replace(tzinfo=datetime.UTC)),)
