"""Reads finished runs and compares them. Runs that differ only in their seed are averaged."""

import itertools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from sleepjax.config.fields import flatten
from sleepjax.config.loading import stored_config
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import PathLike, as_path, read_arrays, read_stored
from sleepjax.experiment import predictions, resuming
from sleepjax.experiment.assessment.custom_scores import update_pooled
from sleepjax.experiment.provenance.parts import Parts, changed_parts
from sleepjax.experiment.table import Entry, FinishedRun, table_of, with_names_as
from sleepjax.experiment.workdir import RunFolder


class _Recipe(NamedTuple):
    """Everything that determines the scores of a training run, apart from its random seed.

    Attributes:
        fields: The config fields that affect training.
        record: The checksums of the data and the description of the network.
        parts: Checksums and sample outputs of the training code, such as the network and the loss.
    """

    fields: dict[str, Any]
    record: list[Any]
    parts: Parts

    def equals(self, other: "_Recipe") -> bool:
        if self.fields != other.fields or self.record != other.record:
            return False
        return set(self.parts) == set(other.parts) and not changed_parts(self.parts, other.parts)


def load_run(path: PathLike) -> FinishedRun:
    """Reads `results.json` and the test predictions from the folder of a run or an evaluation.

    The pooled value of each registered metric is computed again, since the metric may have changed.
    """
    folder = as_path(path)
    if not (folder / "results.json").exists():
        raise SleepjaxError(
            f"{path} has no results.json. Name the workdir of a run with a finished fold."
        )
    results = read_stored(folder / "results.json")
    if not results["pooled"]:
        raise SleepjaxError(f"{path} has no test subjects. Train it with cv.folds of 2 or more.")
    files = [folder / f"fold_{fold['fold']:02d}" / "predictions.npz" for fold in results["folds"]]
    table = predictions.join(map(read_arrays, files or [folder / "predictions.npz"]))
    update_pooled(results, table)
    return results, table


def compare(paths: Sequence[PathLike], baseline: str) -> dict[str, Any]:
    """Returns the table that compares several runs, in the form that `table_of` describes.

    Args:
        paths: The folders of runs or evaluations.
        baseline: One of these paths, the name of a row, or "" for the first row.
    """
    folders = [as_path(path) for path in paths]
    names = [folder.name for folder in folders]
    if len(set(names)) < len(names):
        names = [os.path.normpath(path) for path in paths]
    if baseline and as_path(baseline) in folders:
        baseline = names[folders.index(as_path(baseline))]
    # No real seed is -1, so a single run is paired with every seed of a group, not with one.
    runs = [Entry(name, {-1: load_run(path)}) for name, path in zip(names, paths, strict=True)]
    entries, entry_names = _merge_seeds(_group_by_recipe(runs, paths))
    if len(entries) == 1 and len(runs) > 1:
        table = table_of([*runs, *entries], baseline)  # Each seed gets a row, above their mean.
    else:
        table = table_of(entries, entry_names.get(baseline, baseline))
    rows = [row | {"training_s": table["training_s"][row["name"]]} for row in table["rows"]]
    notes = (f"{entry_names[run.name]}: {note}" for run in runs for note in run.first["notes"])
    return table | {
        "rows": with_names_as("run", rows),
        "notes": [*dict.fromkeys(notes), *table["notes"]],
    }


def _group_by_recipe(runs: list[Entry], paths: Sequence[PathLike]) -> list[dict[int, Entry]]:
    """Groups the runs that differ only in their seed. Each group maps a seed to its run."""
    groups: list[tuple[_Recipe | None, dict[int, Entry]]] = []
    for run, path in zip(runs, paths, strict=True):
        seed, recipe = _seed_and_recipe(path, run)
        for other, by_seed in groups:
            if recipe and other and seed not in by_seed and recipe.equals(other):
                by_seed[seed] = run
                break
        else:
            groups.append((recipe, {seed: run}))
    return [by_seed for _, by_seed in groups]


def _merge_seeds(groups: list[dict[int, Entry]]) -> tuple[list[Entry], dict[str, str]]:
    """Returns one table entry for each group of runs, and the entry's name for each run's name.

    The runs seed_1 and seed_2 become the entry "seed_*". Runs from `record_fold` get the name that
    was given to it, unless another entry or run has that name too.
    """
    methods = [next(iter(by_seed.values())).first.get("method") for by_seed in groups]
    names_in_use = methods + [run.name for by_seed in groups for run in by_seed.values()]
    entries = []
    entry_names: dict[str, str] = {}
    for by_seed, method in zip(groups, methods, strict=True):
        run_names = [run.name for run in by_seed.values()]
        name = _common_prefix(run_names).rstrip("0123456789") + "*"
        if len(run_names) == 1 or name == "*" or name in entry_names.values():
            name = " + ".join(run_names)
        if method and names_in_use.count(method) == 1:
            name = method
        entries.append(Entry(name, {seed: run.runs[-1] for seed, run in by_seed.items()}))
        entry_names |= dict.fromkeys(run_names, name)
    return entries, entry_names


def _common_prefix(names: list[str]) -> str:
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared)


def _seed_and_recipe(path: PathLike, run: Entry) -> tuple[int, _Recipe | None]:
    """Returns the random seed of a stored run, and a description of its config, data and code.

    If `path` contains the evaluation of a saved model instead of a training run, it has neither a
    seed nor such a description, and the result is (0, None). A run from `record_fold` is described
    only if its method was given a name, since nothing else shows that two are of the same method.
    """
    if not (as_path(path) / "config.json").exists():
        return 0, None
    workdir = RunFolder(as_path(path))
    fields, stored = flatten(stored_config(path)), workdir.record()
    seed, free = fields.pop("seed"), (resuming.LABELS, resuming.PLACES, resuming.RECORDING)
    recipe = {key: v for key, v in fields.items() if not any(each.fullmatch(key) for each in free)}
    record = [run.first["data"].get("fingerprint"), workdir.is_from_earlier_release()]
    record += [stored[key] for key in ("signals", "shapes", "source", "losses")]
    if (method := workdir.method()) == "":
        return seed, None
    return seed, _Recipe(recipe, [*record, method], workdir.parts())
