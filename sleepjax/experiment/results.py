"""The results of a run or an evaluation, which are stored as `results.json` and `report.html`."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sleepjax.config.options import selections
from sleepjax.core import migration
from sleepjax.core.errors import SleepjaxError, listing, plural
from sleepjax.core.files import FORMAT, locked, read_arrays, read_json, write_json, write_text
from sleepjax.core.output.figures import write_figures
from sleepjax.datasets.dataset import NO_IDENTITY, Dataset, DatasetInfo, removed_by_limit
from sleepjax.datasets.finding.visits import describe_visits
from sleepjax.datasets.folds import leak_of
from sleepjax.evaluation.custom_metrics import monitored_options
from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.evaluation.roc import AUCS
from sleepjax.experiment import predictions
from sleepjax.experiment.assessment.beside_scorers import beside_scorers
from sleepjax.experiment.assessment.custom_scores import add_custom_metrics
from sleepjax.experiment.breakdowns import breakdowns
from sleepjax.experiment.paper import paper_of
from sleepjax.experiment.predictions import Predictions
from sleepjax.experiment.provenance import earlier_releases
from sleepjax.experiment.provenance.environment import versions
from sleepjax.experiment.workdir import Workdir
from sleepjax.inference.card import UNKNOWN_SUBJECTS
from sleepjax.report.numbers import number

_OPTIONAL = (
    "method",
    "missing_folds",
    "environments",
    "limit_uv",
    "models",
    "live",
    "agreement",
    "scorers",
)
_RECORDED = (
    "These predictions were made outside sleepjax, and stored with record_fold. sleepjax could not "
    "check which subjects the method was trained on."
)


class ResultsJson(dict[str, Any]):
    """A dictionary with the contents of `results.json`, which prints only its main scores.

    To print everything, use `dict(results)`.
    """

    def __repr__(self) -> str:
        lines = [f"<Results of {self['name']}>"]
        for head, scores in self["pooled"].items():
            lines.append(
                f"{head}: κ {number(scores['kappa'])}, accuracy {number(scores['accuracy'])} on "
                f"{scores['epochs']:,} epochs"
            )
        return "\n".join(lines + self["notes"])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Results:
    """The test predictions of a training run or an evaluation, and how they were obtained.

    Attributes:
        name: The title of the report.
        dataset: The dataset that the test epochs belong to.
        predictions: The label and the predicted probabilities of each test epoch.
        classes: The class names of each head.
        parameters: The number of parameters of the model, or None if it is unknown.
        protocol: The settings and package versions that the report lists.
        notes: Remarks for the reader, besides those that `to_json` derives from the other fields.
        leaked_subjects: The test subjects whose signals the model was trained on.
        leaky_split: The value of `cv.split`, if it puts one subject into both training and test.
        visits: A description of subjects whose names look like several visits of one person.
        folds: The contents of `fold.json` for each finished fold. An evaluation has no folds.
        missing_folds: The numbers of the unfinished folds. Only a run has this field.
        environments: The software that each session of training used. Only a run has this field.
        paper: The output of `paper_of`, if the model's paper has scores for the run's cohort.
        limit_uv: The counts from `removed_by_limit`, if the run sets `signal.limit_uv`.
        method: The name given to `record_fold`, or "". Only a run that it made has this field.
        models: The names of the evaluated models. Only an evaluation has this field.
        live: Whether the epochs were scored as in a live stream. Only an evaluation has this field.
        agreement: The output of `agreement_of`. Only an evaluation of stages has this field.
        scorers: The output of `beside_scorers`, if the test nights have several scorers.
        metric_options: The options of each registered metric that does not use its defaults.
        earlier: The stored `results.json` that these results replace, if there is one.
    """

    name: str
    dataset: Dataset
    predictions: Predictions
    classes: dict[str, list[str]]
    parameters: int | None
    protocol: dict[str, Any]
    notes: list[str]
    leaked_subjects: list[str]
    leaky_split: str = ""
    visits: str = ""
    folds: Sequence[dict[str, Any]] = ()
    missing_folds: list[int] | None = None
    environments: list[dict[str, Any]] | None = None
    paper: dict[str, Any] | None = None
    limit_uv: dict[str, Any] | None = None
    method: str | None = None
    models: list[str] | None = None
    live: bool | None = None
    agreement: dict[str, Any] | None = None
    scorers: dict[str, Any] | None = None
    metric_options: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    earlier: dict[str, Any] = dataclasses.field(default_factory=dict)

    def to_json(self) -> ResultsJson:
        """Computes all scores, and returns the contents of `results.json`."""
        info, subjects = self.dataset.info, predictions.subject_scores(self.predictions)
        notes = caveats(info, len(subjects), self.leaky_split, self.leaked_subjects) + self.notes
        if self.visits:
            notes.append(f"LEAK: {self.visits}, so the scores may be too high.")
        contents: dict[str, Any] = {
            "format": FORMAT,
            "name": self.name,
            "simulated": info.simulated,
            "leaky": bool(self.leaky_split or self.leaked_subjects or self.visits),
            "complete": not self.missing_folds,
            "notes": notes,
            "classes": self.classes,
            "pooled": predictions.pooled_scores(self.predictions),
            "subjects": subjects,
            **breakdowns(self.predictions, self.dataset.recordings),
            "folds": list(self.folds),
            "parameters": self.parameters,
            "training_s": training_seconds(self.folds),
            "paper": self.paper,
            "data": info.to_json(),
            "protocol": self.protocol,
        }
        add_custom_metrics(
            contents, self.predictions, self.dataset.recordings, self.metric_options, self.earlier
        )
        if self.folds:
            contents["across_folds"] = _across_folds(self.folds, contents.get("custom_metrics", ()))
        for key in _OPTIONAL:
            if getattr(self, key) is not None:
                contents[key] = getattr(self, key)
        return ResultsJson(contents)


def gather(workdir: Workdir, dataset: Dataset, count: int, write: bool) -> ResultsJson:
    """Combines the finished folds of a run, and returns the contents of `results.json`.

    Args:
        workdir: The folder of the run. At least one fold must be finished.
        dataset: The dataset of the run.
        count: The total number of folds, finished or not.
        write: Whether to write `results.json`, `report.html` and `figures/` into the workdir.
    """
    with locked(workdir.folder / ".lock"):
        contents = _read_finished_folds(workdir, dataset, count).to_json()
        if write:
            from sleepjax.report.run import run_report  # Matplotlib is slow to import.

            write_json(workdir.folder / "results.json", contents)
            report = run_report(contents)
            write_text(workdir.folder / "report.html", report.html)
            write_figures(workdir.folder, "run", report.figures)
    return contents


def _read_finished_folds(workdir: Workdir, dataset: Dataset, count: int) -> Results:
    finished = [workdir.fold_dir(fold) for fold in range(count) if workdir.is_finished(fold)]
    folds = [read_json(folder / "fold.json") for folder in finished]
    tables = [read_arrays(folder / "predictions.npz") for folder in finished]
    for fold, table in zip(folds, tables, strict=True):
        table["fold"] = np.full(len(table["recording"]), fold["fold"])
        for head, scores in fold["metrics"].items():
            if "auc" not in scores:  # Earlier releases did not store it.
                scores |= predictions.auc_scores(table, head)
    missing = sorted(set(range(count)) - {fold["fold"] for fold in folds})
    notes, limit_uv = _notes_on_run(workdir, folds, missing), None
    if workdir.settings.signal.limit_uv:
        limit_uv = removed_by_limit(dataset, workdir.settings)
        notes.append(limit_uv.pop("note"))
    name, method, paper = workdir.config["name"], workdir.method(), None
    if method is None:
        paper = paper_of(workdir.settings, dataset.info, len(folds), count)
    else:  # The config only chose the data and the folds. Its model was not trained.
        name = method or workdir.folder.name
    table, earlier = predictions.join(tables), _stored_results(workdir)
    return Results(
        name=name,
        method=method,
        dataset=dataset,
        predictions=table,
        classes=folds[0]["classes"],
        parameters=folds[0]["parameters"],
        protocol=_protocol(workdir, count, earlier),
        notes=notes,
        leaked_subjects=sorted({subject for fold in folds for subject in fold["seen_before"]}),
        leaky_split=leak_of(dataset, workdir.settings.cv, workdir.settings.seed),
        visits=describe_visits(dataset.recordings),  # Only earlier releases began such runs.
        folds=folds,
        missing_folds=missing,
        environments=workdir.record()["environments"],
        paper=paper,
        limit_uv=limit_uv,
        scorers=beside_scorers(dataset, table, workdir.settings.data),
        metric_options=monitored_options(workdir.settings.train),
        earlier=earlier,
    )


def _stored_results(workdir: Workdir) -> dict[str, Any]:
    """Reads the `results.json` of a run, or returns {} if it is missing or damaged."""
    file = workdir.folder / "results.json"
    try:
        return read_json(file) if file.exists() else {}
    except SleepjaxError:  # It is about to be written again.
        return {}


def _notes_on_run(workdir: Workdir, folds: list[dict[str, Any]], missing: list[int]) -> list[str]:
    """Returns notes on whatever was unusual in a run, such as unfinished folds."""
    notes = []
    if not all(map(migration.knows_its_subjects, folds)):
        notes.append(UNKNOWN_SUBJECTS)
    if len(missing) == 1:
        notes.append(f"Incomplete: fold {missing[0]} is not finished.")
    elif missing:
        notes.append(f"Incomplete: folds {listing(missing)} are not finished.")
    if workdir.method() is not None:
        notes.append(_RECORDED)
    elif any(not fold["temperatures"] for fold in folds):
        notes.append("Probabilities are uncalibrated: there were no validation subjects.")
    for adjustment in workdir.record()["adjustments"]:
        notes.append(f"Changed during the run: {adjustment}.")
    if workdir.is_from_earlier_release():
        notes += earlier_releases.ignored_settings(workdir.config)
        if workdir.record()["environments"]:  # The run has trained since the upgrade.
            notes += earlier_releases.notes_on_initial_weights(workdir.config)
    return notes


def _protocol(workdir: Workdir, fold_count: int, earlier: dict[str, Any]) -> dict[str, Any]:
    """Returns a run's cross-validation settings and parts, and the software that it began with."""
    cv, seed = workdir.config["cv"], workdir.config["seed"]
    seed_of_folds = seed if cv["seed"] < 0 else cv["seed"]
    protocol = cv | {"seed": seed, "seed_of_folds": seed_of_folds, "folds": fold_count}
    if workdir.method() is None:
        protocol |= _parts_in_words(workdir.config)
    if not workdir.is_from_earlier_release():
        return protocol | workdir.record()["environments"][0]
    return protocol | {"versions": migration.package_versions(earlier, versions())}


def _parts_in_words(config: dict[str, Any]) -> dict[str, str]:
    """Returns the parts of the main training by their kind, as in {"loss": "focal (gamma=2.0)"}."""
    found = {}
    for selection in selections(config):
        is_shown = selection.kind in ("context", "loss", "optimizer", "schedule", "augmentation")
        names = [name for name in selection.names if name != "none"]
        if is_shown and names and not selection.prefix.startswith("pretrain."):
            options = ", ".join(f"{key}={value}" for key, value in selection.values.items())
            found[selection.kind] = ", ".join(names) + (f" ({options})" if options else "")
    return found


def training_seconds(folds: Sequence[dict[str, Any]]) -> float | None:
    """Returns the total training time of the folds, or None if a phase did not record its time.

    A pretraining phase that all folds share is counted once.
    """
    seconds: dict[tuple[str, int | None], float] = {}
    for fold in folds:
        for phase in fold["phases"]:
            key = phase["name"], None if phase.get("shared") else fold["fold"]
            seconds[key] = migration.phase_seconds(phase)
    return sum(seconds.values()) if seconds and all(seconds.values()) else None


def caveats(info: DatasetInfo, tested: int, leak: str, seen: list[str]) -> list[str]:
    """Returns the warnings that must accompany any scores on a dataset, such as of a data leak.

    Args:
        info: The description of the dataset.
        tested: The number of test subjects.
        leak: The value of `cv.split` if it puts one subject into both training and test, or "".
        seen: The test subjects whose signals the model was trained on.
    """
    notes = []
    if info.simulated:
        notes.append("SIMULATED data: these scores say nothing about real recordings.")
    elif simulated := [label for label, cohort in info.cohorts.items() if cohort.simulated]:
        notes.append(
            f"SIMULATED data in {listing(simulated)} is included in the pooled scores. See the "
            "scores of each cohort instead."
        )
    if leak:
        notes.append(
            f"LEAKY split by {leak}: test subjects were used in training, so scores are too high."
        )
    if seen:
        notes.append(f"LEAK: the model was trained on the test subjects {listing(seen)}.")
    if NO_IDENTITY in info.subjects_from:
        notes.append(
            "The data has no subject identity, so the same people may be in training and test."
        )
    if 0 < tested < 5 and not info.simulated:
        notes.append(
            f"Only {plural(tested, 'test subject')}: enough to show that a model learns, but not "
            "to rank models."
        )
    if info.skipped:
        notes.append(f"Left out as unreadable: {listing(info.skipped)}.")
    return notes


def _across_folds(folds: Sequence[dict[str, Any]], custom: Iterable[str] = ()) -> dict[str, Any]:
    """Returns the `mean` and the population `std` of each head's scores, and the number of `folds`.

    A fold in which a score is undefined does not count towards that score. One fold has no `std`.
    `custom` names the user's metrics.
    """

    def spread(values: Sequence[float | None]) -> dict[str, Any] | None:
        if not (defined := [value for value in values if value is not None]):
            return None
        std = float(np.std(defined)) if len(defined) > 1 else None
        return {"mean": float(np.mean(defined)), "std": std, "folds": len(defined)}

    summary: dict[str, Any] = {}
    for head in dict.fromkeys(head for fold in folds for head in fold["metrics"]):
        scores = [fold["metrics"][head] for fold in folds if head in fold["metrics"]]
        names = [name for name in (*HEADLINE, *AUCS, *custom) if name in scores[0]]
        summary[head] = {name: spread([s[name] for s in scores]) for name in names}
        for name in ("f1", "recall"):
            by_class = zip(*(s[name] for s in scores), strict=True)
            summary[head][name] = [spread(values) for values in by_class]
    return summary
