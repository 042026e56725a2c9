"""A paper's table: each entry's scores over its seeds, and paired tests against one entry."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax.core.errors import check_choice
from sleepjax.evaluation import bootstrap, significance
from sleepjax.evaluation.metrics import HEADLINE, plain, rates
from sleepjax.experiment import comparison, predictions
from sleepjax.experiment.predictions import Predictions
from sleepjax.experiment.results import training_seconds

Row = dict[str, Any]
Finished = tuple[dict[str, Any], Predictions]  # A run's results, and its test predictions.
_SCORES = (*HEADLINE, "weighted_f1")
_OF_A_DIFFERENCE = ("difference", "difference_interval", "p", "p_holm")


@dataclasses.dataclass(frozen=True)
class Entry:
    """`runs` are by seed."""

    name: str
    runs: dict[int, Finished]
    status: str = "done"

    @property
    def results(self) -> list[dict[str, Any]]:
        return [results for results, _ in self.runs.values()]

    @property
    def first(self) -> dict[str, Any]:
        return next(iter(self.results), {})

    @property
    def training_s(self) -> float | None:
        """Of one seed."""
        seconds = [training_seconds(results["folds"]) for results in self.results]
        return float(np.mean(known)) if (known := [s for s in seconds if s is not None]) else None

    def curve(self, score: str) -> list[float]:
        """The last phase's validation score after each pass, over the folds that got so far."""
        by_pass = collections.defaultdict(list)
        for fold in (fold for results in self.results for fold in results["folds"]):
            for entry in fold["phases"][-1]["history"]:
                if f"val_{score}" in entry:
                    by_pass[entry["pass"]].append(entry[f"val_{score}"])
        return [float(np.mean(by_pass[number])) for number in sorted(by_pass)]


def table_of(entries: Sequence[Entry], baseline: str) -> dict[str, Any]:
    """`baseline` names an entry, or is empty for the first. No row depends on time."""
    by_name = {entry.name: entry for entry in reversed(entries)}
    check_choice("--baseline", baseline or entries[0].name, [entry.name for entry in entries])
    base = by_name[baseline or entries[0].name]
    rows = [
        {"name": entry.name, **_row(entry, head), **_against(base, entry, head)}
        for entry in entries
        for head in entry.first.get("pooled", [""])
    ]
    for head, score in itertools.product({row["head"] for row in rows}, HEADLINE):
        family = [row for row in rows if row["head"] == head]
        corrected = significance.holm([row[f"{score}_p"] for row in family])
        for row, p in zip(family, corrected, strict=True):
            row[f"{score}_p_holm"] = p
    return {
        "baseline": base.name,
        "rows": rows,
        "curves": {entry.name: entry.curve("kappa") for entry in entries},
        "accuracy_curves": {entry.name: entry.curve("accuracy") for entry in entries},
        "training_s": {entry.name: entry.training_s for entry in entries},
        "notes": _notes(entries, base, rows),
    }


def _row(entry: Entry, head: str) -> Row:
    first = entry.first
    row = {
        "status": entry.status,
        "head": head,
        "seeds": len(entry.runs),
        "subjects": sum(head in heads for heads in first["subjects"].values()) if first else None,
        "epochs": first["pooled"][head]["epochs"] if first else None,
        # The first release gives the count by fold alone.
        "parameters": (first.get("folds") or [first])[0].get("parameters"),
        "simulated": first.get("simulated"),
        "leaky": any(results["leaky"] for results in entry.results) if first else None,
        "data": first["data"]["name"] if first else None,
    }
    row |= dict.fromkeys(f"{name}{end}" for name in _SCORES for end in ("", "_sd"))
    row |= dict.fromkeys(f"{name}_interval" for name in HEADLINE)
    if not first:
        return row
    by_seed = rates(np.array([results["pooled"][head]["confusion"] for results in entry.results]))
    for name in _SCORES:
        row[name] = plain(by_seed[name].mean())
        row[f"{name}_sd"] = plain(by_seed[name].std(ddof=1)) if len(entry.runs) > 1 else None
    confusions = [predictions.subject_confusions(table, head) for _, table in entry.runs.values()]
    intervals = bootstrap.intervals(_by_subject_and_seed(confusions))
    row |= {f"{name}_interval": interval for name, interval in intervals.items()}
    by_class = zip(first["classes"][head], plain(by_seed["f1"].mean(axis=0)), strict=True)
    return row | {f"f1_{name}": f1 for name, f1 in by_class}


def _by_subject_and_seed(by_seed: Sequence[dict[str, np.ndarray]]) -> np.ndarray:
    """[subjects, seeds, true, predicted], with zeros where a seed did not test a subject."""
    zeros = 0 * next(iter(by_seed[0].values()))
    subjects = sorted(set().union(*by_seed))
    return np.array([[own.get(subject, zeros) for own in by_seed] for subject in subjects])


def _against(base: Entry, entry: Entry, head: str) -> Row:
    """On the epochs that both tested. Equal seeds are paired, or else each with each."""
    found: Row = {"shared_epochs": None}
    found |= dict.fromkeys(f"{name}_{end}" for name in HEADLINE for end in _OF_A_DIFFERENCE)
    if entry is base or head not in base.first.get("pooled", ()):
        return found
    seeds = [(seed, seed) for seed in entry.runs if seed in base.runs]
    seeds = seeds or list(itertools.product(entry.runs, base.runs))
    pairs = [comparison.paired(entry.runs[a][1], base.runs[b][1], head) for a, b in seeds]
    if not (pairs := [pair for pair in pairs if pair[0]]):
        return found | {"shared_epochs": 0}
    new, old = (_by_subject_and_seed(side) for side in zip(*pairs, strict=True))
    found["shared_epochs"] = int(new[:, 0].sum())
    intervals = bootstrap.intervals(new, old)
    for name in HEADLINE:
        change = rates(new.sum(0))[name] - rates(old.sum(0))[name]
        found[f"{name}_difference"] = plain(change.mean())
        found[f"{name}_difference_interval"] = intervals[name]
        found[f"{name}_p"] = significance.wilcoxon(*(rates(s)[name].mean(1) for s in (new, old)))
    return found


def _notes(entries: Sequence[Entry], base: Entry, rows: list[Row]) -> list[str]:
    notes, classes = [], base.first.get("classes", {}).get("stage")
    for entry in entries:
        if classes and entry.first.get("classes", {}).get("stage", classes) != classes:
            notes.append(
                f"{entry.name} and {base.name} differ in their classes. Differences are taken "
                "after merging into the fewer."
            )
    for row in (row for row in rows if row["shared_epochs"] is not None):
        shared, head = row["shared_epochs"], row["head"]
        if not shared == row["epochs"] == base.first["pooled"][head]["epochs"]:
            how = f"differences use the {shared:,} that they share" if shared else "they share none"
            notes.append(
                f"The test epochs of {row['name']} and {base.name} differ ({head}): {how}."
            )
    return notes


def with_names_as(key: str, rows: list[Row]) -> list[Row]:
    return [{key if name == "name" else name: value for name, value in row.items()} for row in rows]
