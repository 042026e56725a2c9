"""The fixed-width "Respiratory Event List" that UCDDB keeps beside its stages."""

import re

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Event, Hypnogram, time_of_day
from sleepjax.core.recording import DAY_S
from sleepjax.io.spans import to_hypnogram

TITLE = "respiratory event list"
_ROW = re.compile(r"\s*(\d\d?):(\d\d):(\d\d)\s+([A-Za-z-]+)\D+(\d+)")


def read_respiratory_list(name: str, text: str) -> Hypnogram:
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        if match := _ROW.match(line):
            clock_s = 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3])
            rows.append(Event(clock_s, float(match[5]), match[4]))
        elif re.match(r"\s*\d", line):
            raise SleepjaxError(f"{name}, line {number}, lacks a time, type or duration. Mend it.")
    first_s = rows[0].onset_s if rows else 0
    spans = [row._replace(onset_s=(row.onset_s - first_s) % DAY_S) for row in rows]
    return to_hypnogram(name, spans, time_of_day(first_s) if rows else None)
