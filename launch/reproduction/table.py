"""Makes the tables of `reproduce.sh`: the papers' figures beside ours, and the cost of the runs."""

import dataclasses
import itertools
import textwrap
from collections.abc import Sequence
from typing import Any, Self

from launch.reproduction.plan import PlannedRun, download_of
from sleepjax.cli.printing import aligned
from sleepjax.config.loading import stored_config
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core import progress
from sleepjax.core.errors import listing
from sleepjax.core.files import read_stored
from sleepjax.datasets.cohorts import COHORTS
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.experiment.paper.settings import differing_settings
from sleepjax.report.numbers import duration, number, spread
from sleepjax.report.table import csv_of_rows
from sleepjax.signal.channels import Input

FILES = ("table.txt", "table.csv")
Row = dict[str, Any]  # One line of table.csv, by column name.

_THE_PAPER = "the paper"
_MOST_FIELDS = 6
_HEADER = ["paper", "scores of", "cohort", "recordings", "accuracy", "macro F1", "κ"]
_HEADER += ["leaky", "status", "settings"]
_LEGEND = "Our scores are the mean ± SD over folds, and in brackets the score of all folds pooled."
_TRIAL = (
    "A TRIAL has changed settings, only part of its cohort or unfinished folds. It is not a "
    "reproduction, and its scores say nothing about the paper's."
)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a run has produced.

    Attributes:
        run: The run.
        results: The contents of its `results.json`, or None if the run has failed.
        trained_with: The config that is stored with those results.
    """

    run: PlannedRun
    results: dict[str, Any] | None = None
    trained_with: dict[str, Any] | None = None

    @classmethod
    def read(cls, run: PlannedRun) -> Self:
        """Reads the outcome of a run whose command has just succeeded."""
        return cls(run, read_stored(run.workdir / "results.json"), stored_config(run.workdir))


def score_files(outcomes: Sequence[Outcome]) -> dict[str, str]:
    """Returns the table of scores as text and as CSV, by file name.

    Each paper has a row with its published figures, followed by a row for each of our runs.
    """
    rows = []
    for _, group in itertools.groupby(outcomes, lambda outcome: outcome.run.paper):
        of_paper = list(group)
        rows += [_published_row(of_paper[0]), *map(_our_row, of_paper)]
    notes = [_LEGEND, _TRIAL] if any(row["trial"] for row in rows) else [_LEGEND]
    notes += filter(None, map(_note, rows))
    wrapped = map(
        textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False).fill, notes
    )
    text = "\n".join([aligned([_HEADER, *map(_cells, rows)]), "", *wrapped, ""])
    flat = [{k: " ".join(v) if isinstance(v, list) else v for k, v in row.items()} for row in rows]
    return dict(zip(FILES, (text, csv_of_rows(flat)), strict=True))


def _row(paper: str, scores_of: str, cohort: str) -> Row:
    """Returns a row in which the other columns are still empty."""
    scores = [f"{name}{end}" for name in HEADLINE for end in ("", "_mean", "_sd")]
    columns = ["trial", "recordings", "recordings_in_cohort", *scores, "leaky", "status"]
    columns += ["folds", "changes", "differs_from_paper", "workdir", "note"]
    return {"paper": paper, "scores_of": scores_of, "cohort": cohort} | dict.fromkeys(columns)


def _published_row(outcome: Outcome) -> Row:
    """Returns the paper's figures for a run's cohort, or else for the shipped config's cohort."""
    run, by_cohort = outcome.run, outcome.run.shipped["paper"]
    cohort = run.config["data"]["name"]
    if cohort not in by_cohort:
        cohort = run.shipped["data"]["name"]
    figures = {name: by_cohort[cohort].get(name) for name in ("recordings", *HEADLINE, "note")}
    return _row(run.paper, _THE_PAPER, cohort) | figures


def _our_row(outcome: Outcome) -> Row:
    """Returns the row of one of our runs. A failed run has no scores."""
    run, results, changes = outcome.run, outcome.results, _changes(outcome)
    cohort = ParsedConfig.of(run.config).settings.data.name
    row = _row(run.paper, "our :paper" if run.variant == "paper" else "our default", cohort)
    row |= {"changes": changes, "workdir": run.workdir.name}
    if results is None:
        return row | {"trial": bool(changes), "status": "failed"}

    extent = COHORTS[cohort].extent if cohort in COHORTS else None
    recordings, whole = results["data"]["recordings"], extent and extent.nights
    row |= {
        "trial": bool(changes) or recordings != whole or not results["complete"],
        "recordings": recordings,
        "recordings_in_cohort": whole,
        "leaky": results["leaky"],
        "status": "complete" if results["complete"] else "incomplete",
        "folds": f"{len(results['folds'])} of {results['protocol']['folds']}",
    }
    if results["paper"]:
        row["differs_from_paper"] = [each["field"] for each in results["paper"]["differences"]]
    for name in HEADLINE:
        row[name] = results["pooled"].get("stage", {}).get(name)
        across = results["across_folds"].get("stage", {}).get(name)
        if across and across["std"] is not None:
            row |= {f"{name}_mean": across["mean"], f"{name}_sd": across["std"]}
    return row


def _changes(outcome: Outcome) -> list[str]:
    """Returns "FIELD=VALUE" for each setting that is not the shipped one and can affect a score."""
    configs = outcome.run.shipped, outcome.trained_with or outcome.run.config
    shipped, used = (ParsedConfig.of(config).settings for config in configs)
    inputs = outcome.results["data"]["inputs"] if outcome.results else ()
    info = DatasetInfo(used.data.name, inputs=tuple(Input(**each) for each in inputs))
    values = {} if used.data.name == shipped.data.name else {"data.name": used.data.name}
    values |= {field: new for field, (_, new) in differing_settings(shipped, used, info).items()}
    return [
        f"{field}={','.join(map(str, value)) if isinstance(value, list) else value}"
        for field, value in values.items()
    ]


def _cells(row: Row) -> list[str]:
    """Formats a row for the columns of `_HEADER`. Whatever needs attention is in capitals."""
    recordings = str(row["recordings"] or "")
    if row["scores_of"] == _THE_PAPER:
        figures = [number(row[name]) for name in HEADLINE]
        return [row["paper"], _THE_PAPER, row["cohort"], recordings, *figures, "", "", ""]
    if row["recordings_in_cohort"] not in (None, row["recordings"]):
        recordings += f" of {row['recordings_in_cohort']}"
    status = {"complete": "complete", "incomplete": f"{row['folds']} FOLDS", "failed": "FAILED"}
    return [
        row["paper"],
        row["scores_of"] + (", TRIAL" if row["trial"] else ""),
        row["cohort"],
        recordings,
        *(_score(row, name) if row["status"] != "failed" else "" for name in HEADLINE),
        {True: "LEAKY", False: "no", None: ""}[row["leaky"]],
        status[row["status"]],
        "CHANGED" if row["changes"] else "shipped",
    ]


def _score(row: Row, name: str) -> str:
    """Formats a score as "0.750 ± 0.020 (0.752)", or as "0.752" if there is only one fold."""
    if (mean := row[f"{name}_mean"]) is None:
        return number(row[name])
    return f"{spread(mean, row[f'{name}_sd'])} ({number(row[name])})"


def _note(row: Row) -> str:
    """Returns the remark on a paper's figures, or the settings that set one of our runs apart."""
    if row["changes"]:
        return f"{row['workdir']} changes {listing(row['changes'], _MOST_FIELDS)}."
    if row["differs_from_paper"] and not row["trial"]:
        fields = listing(row["differs_from_paper"], _MOST_FIELDS)
        return f"{row['workdir']} differs from {row['paper']}:paper in {fields}."
    return f"{row['paper']}: {row['note']}" if row["note"] else ""


def cost_text(runs: Sequence[PlannedRun], estimates: Sequence[dict[str, Any] | None]) -> str:
    """Returns a table of each run's download and training time, with their totals.

    Args:
        runs: The runs.
        estimates: For each run, the result of `sleepjax.estimate_run`, or None if that failed.
    """
    lines, times_s = [["run", "cohort", "download", "training"]], []
    largest: dict[str, int] = {}
    for run, estimate in zip(runs, estimates, strict=True):
        # The estimate for a `--target` has no download, and has a time only for a TPU.
        found = estimate or {}
        size, seconds = (
            found.get("download_bytes"),
            found.get("seconds", found.get("estimated_run_s")),
        )
        time = duration(seconds) if seconds != 0 else "finished"
        lines.append(
            [run.name, run.config["data"]["name"], _size(size), time if found else "FAILED"]
        )
        times_s.append(seconds)
        if size is not None:  # Each subset of a download contains the smaller subsets.
            largest[download_of(run)] = max(size, largest.get(download_of(run), 0))
    total_size = sum(largest.values()) if largest and all(estimates) else None
    total_s = None if None in times_s else sum(filter(None, times_s))
    lines.append(
        ["total", "", _size(total_size), duration(total_s) if total_s != 0 else "finished"]
    )
    about = (
        "A file that several runs need is downloaded once. The times are for one fold at a time."
    )
    return f"{aligned(lines)}\n\n{about}"


def _size(count: int | None) -> str:
    return "n/a" if count is None else progress.size(count) if count else "none"
