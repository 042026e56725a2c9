import datetime
import random

import pytest

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.labels import STAGES
from sleepjax.io.annotations.marks import Options
from sleepjax.io.tables import cells
from sleepjax.io.tables.long import read_long_table


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "all.csv").write_text("\n".join(lines))
        table = read_long_table(tmp_path / "all.csv", Options())
        return {name: table.hypnogram(name, "Ann").stages.tolist() for name in table.nights}

    return read


@pytest.mark.parametrize(
    ("header", "rows", "nights"),
    [
        ("Subject,Epoch", "a,9|a,1.0e1|a,12", {"a": [0, 2, -1, 4]}),
        ("subject,epoch", "a,3|A,1|a,2", {"a": [2, 4, 0]}),
        ("subject", "a||b", {"a": [0, 2], "b": [4]}),
        ("subject,visit,epoch", "a,1,1|,,2|,2,1", {"a_1": [0, 2], "a_2": [4]}),
        ("site,id,epoch", "x,a,1|x,a,2|y,a,1", {"x/a": [0, 2], "y/a": [4]}),
        ("id,date", "a,1 May 2024||a,2.5.2024", {"a_1 May 2024": [0, 2], "a_2.5.2024": [4]}),
        ("id,night,date,epoch", "a,1,1/5/24,1|a,1,1/5/24,2|a,1,2/5/24,3", {"a_1": [0, 2, 4]}),
        ("id,time (min)", "a,0|a,0.5|a,1.5", {"a": [0, 2, -1, 4]}),
        ("id,epoch,time", "a,1,23:59:30|a,2,0:00:00|a,3,0:01:00", {"a": [0, 2, -1, 4]}),
        ("id,epoch,time", "a,1,23:10|a,2,23:10|a,3,23:11", {"a": [0, 2, 4]}),
        ("id,time", "a,23:10|a,23:11|a,23:12", {"a": [0, 0, 2, 2, 4, 4]}),
    ],
)
def test_rows_become_the_nights_that_a_person_would_see(read, header, rows, nights):
    keys = [row or "," * header.count(",") for row in rows.split("|")]
    body = [f"{key},{stage},W" for key, stage in zip(keys, ("W", "N2", "REM"), strict=True)]
    assert read(f"{header},Ann,Bob", *body, "Total,3,3") == nights


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("subject,epoch", "a,1|a,2|a,NA", 'line 4: "NA"'),
        ("subject,epoch", "a,1|a,2|a,1", "lines 2 and 4: one epoch of a has two stages"),
        ("subject,epoch", ",1|a,2|,3", 'line 2: "subject" is empty'),
        ("subject", "a|a||b", "line 4: .* may be a or b"),
        ("subject", "a||a|", "line 4: a is named again"),
        ("id,date,epoch", "a,2024-05-01,1|a,2024-05-02,2", "midnight or another night"),
        ("id,time", "a,12:59:00|a,12:59:30|a,1:00:00", "12-hour clock"),
        ("id,onset,duration", "a,0,90|a,90,30|a,120,60", "one row for each epoch"),
    ],
)
def test_an_ambiguous_table_is_an_error(read, header, rows, message):
    stages = ("W", "N2", "REM", "W")
    body = [f"{key},{stage},W" for key, stage in zip(rows.split("|"), stages, strict=False)]
    with pytest.raises(SleepjaxError, match=message):
        read(f"{header},Ann,Bob", *body)


FORMS = {
    "night,epoch": "{night},{epoch}",
    "date,epoch": "{evening:%d/%m/%Y},{epoch}",
    "date,time": "{evening:%Y-%m-%d},{moment:%H:%M:%S}",
    "Date,Time": "{moment:%d.%m.%Y},{moment:%I:%M:%S %p}",
    "start": "{moment:%d %b %Y %H:%M:%S}",
    "timestamp": "{moment:%Y-%m-%dT%H:%M:%S}",
    "session,onset": "{night},{onset_s}",
    "time": "{unix_s}",
}


@pytest.mark.parametrize("form", FORMS)
def test_random_studies_read_the_same_when_shuffled_duplicated_or_merged(read, form):
    rng = random.Random(form)
    for _ in range(8):
        expected, rows = [], []
        for subject, night in [(s, n) for s in "ab" for n in range(rng.randint(1, 3))]:
            evening = datetime.datetime(2024, 1, 30, 23, 55) + datetime.timedelta(days=night)
            stages = [0, 2, *(rng.randrange(-1, 5) for _ in range(17)), 4]
            expected.append(stages)
            for epoch in (epoch for epoch, stage in enumerate(stages) if stage >= 0):
                moment = evening + datetime.timedelta(seconds=30 * epoch)
                times = {"night": night, "epoch": epoch, "evening": evening, "moment": moment}
                unix_s = int(moment.replace(tzinfo=datetime.UTC).timestamp())
                when = FORMS[form].format(**times, onset_s=30 * epoch, unix_s=unix_s)
                rows.append(f"{subject},{when},{STAGES[stages[epoch]]},W")
        merged = [row[1:] if i and row[0] == rows[i - 1][0] else row for i, row in enumerate(rows)]
        shuffled = rng.sample(rows + rows[:5], len(rows) + 5)
        for body in (rows, merged, shuffled):
            assert sorted(read(f"subject,{form},Ann,Bob", *body).values()) == sorted(expected)


def test_a_study_may_be_ten_times_as_long_as_a_hypnogram(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_ROWS", 20)
    assert len(read("subject,Ann,Bob", *["a,W,W"] * 199)["a"]) == 199
    with pytest.raises(SleepjaxError, match="limit of 200 rows"):
        read("subject,Ann,Bob", *["a,W,W"] * 200)
