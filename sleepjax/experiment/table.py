"""Builds the table of a sweep or a comparison: scores over seeds, and tests against a baseline."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sleepjax.core import migration
from sleepjax.core.errors import check_choice
from sleepjax.evaluation import bootstrap, significance
from sleepjax.evaluation.metrics import HEADLINE, plain, rates
from sleepjax.experiment import predictions
from sleepjax.experiment.predictions import Confusions, Predictions, paired_confusions
from sleepjax.experiment.results import training_seconds

FinishedRun = tuple[dict[str, Any], Predictions]  # Its `results.json` and its test predictions.
_SCORES = (*HEADLINE, "weighted_f1")
_DIFFERENCE_SUFFIXES = ("difference", "difference_interval", "p", "p_holm")
_NO_DIFFERENCES: dict[str, Any] = dict.fromkeys(
    ["shared_epochs", *(f"{name}_{end}" for name in HEADLINE for end in _DIFFERENCE_SUFFIXES)]
)


@dataclasses.dataclass(frozen=True)
class Entry:
    """One configuration in a table of results, with its finished run for each seed.

    Attributes:
        name: The name that the table shows.
        runs: For each seed, the contents of `results.json` and the test predictions.
        status: "done", or a phrase that explains why some runs are missing.
    """

    name: str
    runs: dict[int, FinishedRun]
    status: str = "done"

    @property
    def results(self) -> list[dict[str, Any]]:
        """Returns the contents of `results.json` for each seed."""
        return [results for results, _ in self.runs.values()]

    @property
    def first(self) -> dict[str, Any]:
        """Returns the `results.json` of this configuration's first finished run, or else {}."""
        return next(iter(self.results), {})

    @property
    def training_s(self) -> float | None:
        """Returns the mean training time of one seed in seconds, or None if it is unknown."""
        seconds = [training_seconds(results["folds"]) for results in self.results]
        return float(np.mean(known)) if (known := [s for s in seconds if s is not None]) else None

    @property
    def histories(self) -> list[list[dict[str, Any]]]:
        """Returns the history of the main phase for each fold and seed that was validated."""
        folds = (fold for results in self.results for fold in results["folds"])
        histories = (fold["phases"][-1]["history"] for fold in folds if fold["phases"])
        return [history for history in histories if "val_loss" in history[0]]

    def curve(self, score: str) -> list[float | None]:
        """Returns a validation score, such as "kappa", after each pass of the last training phase.

        Each value is the mean over all seeds and folds that reached that pass, or None if the score
        is undefined in all of them. The list is empty if there was no validation.
        """
        key, curve = f"val_{score}", []
        for entries in itertools.zip_longest(*self.histories, fillvalue={}):
            values = [entry[key] for entry in entries if key in entry]
            curve.append(float(np.mean(values)) if values else None)
        return curve


def table_of(entries: Sequence[Entry], baseline: str) -> dict[str, Any]:
    """Returns the scores of several configurations, with paired tests against a baseline.

    Args:
        entries: The configurations, in the order of the table.
        baseline: The name of the entry to test the others against, or "" for the first entry.

    Returns:
        `rows`, with one row for each entry and head; the name of the `baseline`; `notes`; the
        names of the `custom_metrics`; and for each entry its validation `curves` of κ, its
        `accuracy_curves`, the number of `common_passes` that all its folds and seeds reached, and
        its `training_s`. The rows contain no timings, so repeating the runs gives the same rows.
    """
    names = [entry.name for entry in entries]
    check_choice("--baseline", baseline or names[0], names)
    base = entries[names.index(baseline or names[0])]
    custom = _custom_metrics(entries)
    rows, on_labels = [], []
    for entry in entries:
        for head in entry.first.get("pooled", [""]):
            try:
                differences = _differences(base, entry, head)
            except predictions.LabelsDiffer:
                differences = _NO_DIFFERENCES
                on_labels.append(
                    f"{entry.name} and {base.name} are tested against different labels ({head}), "
                    "so no difference is computed."
                )
            rows.append({"name": entry.name, **_scores(entry, head, custom), **differences})
    for head, score in itertools.product({row["head"] for row in rows}, HEADLINE):
        family = [row for row in rows if row["head"] == head]
        corrected = significance.holm([row[f"{score}_p"] for row in family])
        for row, p in zip(family, corrected, strict=True):
            row[f"{score}_p_holm"] = p
    return {
        "baseline": base.name,
        "rows": rows,
        "custom_metrics": list(custom),
        "curves": {entry.name: entry.curve("kappa") for entry in entries},
        "accuracy_curves": {entry.name: entry.curve("accuracy") for entry in entries},
        "common_passes": {each.name: min(map(len, each.histories), default=0) for each in entries},
        "training_s": {entry.name: entry.training_s for entry in entries},
        "notes": _notes(entries, base, rows) + on_labels + _notes_on_options(custom),
    }


def _custom_metrics(entries: Sequence[Entry]) -> dict[str, list[dict[str, Any]]]:
    """Returns the name of each user's metric that any run has, with the options of each run."""
    found: dict[str, list[dict[str, Any]]] = {}
    for results in (results for entry in entries for results in entry.results):
        for name, about in results.get("custom_metrics", {}).items():
            found.setdefault(name, []).append(about["options"])
    return found


def _notes_on_options(custom: dict[str, list[dict[str, Any]]]) -> list[str]:
    """Returns a note for each user's metric whose options differ between the runs."""
    return [
        f'The options of the metric "{name}" differ between the rows. Each row uses its own.'
        for name, options in custom.items()
        if any(each != options[0] for each in options)
    ]


def _scores(entry: Entry, head: str, custom: Iterable[str]) -> dict[str, Any]:
    """Returns one configuration's scores for one model output, such as "stage", by column name.

    `entry` contains a run for each random seed. The columns have the numbers of seeds, subjects and
    epochs, and each score's mean and standard deviation over the seeds. The scores are None if no
    run is finished. `custom` names the user's metrics, which only the stage head has.
    """
    first = entry.first
    row = {
        "status": entry.status,
        "head": head,
        "seeds": len(entry.runs),
        "subjects": sum(head in heads for heads in first["subjects"].values()) if first else None,
        "epochs": first["pooled"][head]["epochs"] if first else None,
        "parameters": migration.parameter_count(first),
        "simulated": first.get("simulated"),
        "leaky": any(results["leaky"] for results in entry.results) if first else None,
        "data": first["data"]["name"] if first else None,
    }
    row |= dict.fromkeys(f"{name}{end}" for name in (*_SCORES, *custom) for end in ("", "_sd"))
    row |= dict.fromkeys(f"{name}_interval" for name in HEADLINE)
    if not first:
        return row
    by_seed = rates(np.array([results["pooled"][head]["confusion"] for results in entry.results]))
    for name in custom:
        by_seed[name] = np.array([each["pooled"][head].get(name) for each in entry.results], float)
    for name in (*_SCORES, *custom):
        row[name] = plain(by_seed[name].mean())
        row[f"{name}_sd"] = plain(by_seed[name].std(ddof=1)) if len(entry.runs) > 1 else None
    confusions = [predictions.subject_confusions(table, head) for _, table in entry.runs.values()]
    intervals = bootstrap.intervals(_by_subject_and_seed(confusions))
    row |= {f"{name}_interval": interval for name, interval in intervals.items()}
    by_class = zip(first["classes"][head], plain(by_seed["f1"].mean(axis=0)), strict=True)
    return row | {f"f1_{name}": f1 for name, f1 in by_class}


def _by_subject_and_seed(by_seed: Sequence[Confusions]) -> np.ndarray:
    """Stacks confusion matrices into an array of shape [subjects, seeds, true, predicted].

    A matrix is all zeros where a seed did not test the subject.
    """
    zeros = 0 * next(iter(by_seed[0].values()))
    subjects = sorted(set().union(*by_seed))
    return np.array([[seed.get(subject, zeros) for seed in by_seed] for subject in subjects])


def _differences(base: Entry, entry: Entry, head: str) -> dict[str, Any]:
    """Returns how the scores of a configuration differ from a baseline's, by column name.

    `entry` and the baseline `base` contain a run for each random seed. They are compared on their
    common test epochs, for the model output `head`, such as "stage". Runs with the same seed are
    paired. If no seeds match, every run of `entry` is paired with every run of `base`.
    """
    found = dict(_NO_DIFFERENCES)
    if entry is base or head not in base.first.get("pooled", ()):
        return found
    seeds = [(seed, seed) for seed in entry.runs if seed in base.runs]
    seeds = seeds or list(itertools.product(entry.runs, base.runs))
    pairs = [paired_confusions(entry.runs[a][1], base.runs[b][1], head) for a, b in seeds]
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


def _notes(entries: Sequence[Entry], base: Entry, rows: list[dict[str, Any]]) -> list[str]:
    """Returns a note for each configuration whose classes or test epochs differ from a baseline's.

    `entries` are the configurations in a table of results, and `base` is the baseline among them.
    """
    notes, classes = [], base.first.get("classes", {}).get("stage")
    for entry in entries:
        if classes and entry.first.get("classes", {}).get("stage", classes) != classes:
            notes.append(
                f"{entry.name} and {base.name} differ in their classes. Differences are computed "
                "after merging the stages into the smaller set of classes."
            )
    for row in (row for row in rows if row["shared_epochs"] is not None):
        shared, head = row["shared_epochs"], row["head"]
        if not shared == row["epochs"] == base.first["pooled"][head]["epochs"]:
            how = f"differences use the {shared:,} that they share" if shared else "they share none"
            notes.append(
                f"The test epochs of {row['name']} and {base.name} differ ({head}): {how}."
            )
    return notes


def with_names_as(key: str, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Returns the rows with their column "name" renamed to `key`."""
    return [{key if name == "name" else name: value for name, value in row.items()} for row in rows]
