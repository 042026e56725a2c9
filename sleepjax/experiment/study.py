"""One table and one page for all the recordings that were scored into a folder."""

import contextlib
import csv
import io
from collections.abc import Mapping
from typing import Any

from etils import epath

from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.files import PathLike, as_path, read_json, write_text
from sleepjax.evaluation.statistics import DEFINITIONS
from sleepjax.io.export import csv_text
from sleepjax.report.page import render

TABLE, INDEX = "study.csv", "index.html"
_SUMMARY = ".statistics.json"
_FIRST_COLUMNS = ["stem", "recording", "failure", "models", "channels", "flagged_share"]
_TITLE = "Scored recordings"

Row = dict[str, Any]


def write_study(out: PathLike, failures: Mapping[str, Row], overwrite: bool) -> None:
    """`failures` has a row by stem. Those of earlier calls stay, until they are scored."""
    folder = as_path(out)
    if not (overwrite or _are_ours(folder)):
        warn(f"{out} has another {TABLE} or {INDEX}, so neither is written. Add --overwrite.")
        return
    by_stem = _earlier_failures(folder) | dict(failures) | _scored(folder)
    rows = [{"stem": stem, **by_stem[stem]} for stem in sorted(by_stem)]
    statistics = [name for name in (*DEFINITIONS, "kappa") if any(name in row for row in rows)]
    columns = [*_FIRST_COLUMNS, *statistics, "notes"]
    write_text(folder / TABLE, csv_text([columns, *([r.get(c) for c in columns] for r in rows)]))
    write_text(folder / INDEX, render("study.html", title=_TITLE, notes=[], rows=rows))


def _are_ours(folder: epath.Path) -> bool:
    """Ours only sum up the other files, so writing them again loses nothing."""
    signs = {TABLE: ",".join(_FIRST_COLUMNS), INDEX: f"<title>{_TITLE} · sleepjax"}
    return all(
        not (folder / name).exists() or sign.encode() in (folder / name).read_bytes()[:1000]
        for name, sign in signs.items()
    )


def _earlier_failures(folder: epath.Path) -> dict[str, Row]:
    if not (folder / TABLE).exists():
        return {}
    rows = csv.DictReader(io.StringIO((folder / TABLE).read_bytes().decode(errors="replace")))
    return {
        row["stem"].removeprefix("'"): {key: row[key] for key in ("recording", "failure")}
        for row in rows
        if row.get("failure")
    }


def _scored(folder: epath.Path) -> dict[str, Row]:
    rows = {}
    for file in folder.glob(f"*{_SUMMARY}"):
        with contextlib.suppress(SleepjaxError, KeyError, TypeError):  # Someone else's file.
            summary = read_json(file)
            row = {key: summary[key] for key in summary if key in (*DEFINITIONS, "flagged_share")}
            row |= {
                "recording": summary["recording"],
                "models": " + ".join(summary.get("models", ())),
                "channels": ", ".join(summary["channels"]),
                "notes": " ".join(summary["notes"]),
            }
            if "agreement" in summary:
                row["kappa"] = summary["agreement"]["kappa"]
            rows[file.name.removesuffix(_SUMMARY)] = row
    return rows
