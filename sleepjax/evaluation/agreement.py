"""One scorer, model or device against a reference: epoch by epoch, and night by night."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import UNSCORED, merging
from sleepjax.evaluation import bootstrap
from sleepjax.evaluation.bland_altman import bland_altman
from sleepjax.evaluation.metrics import confusion_matrix, plain, rates
from sleepjax.evaluation.statistics import Statistics, night_statistics

SCORES = ("kappa", "accuracy", "weighted_f1")
BY_CLASS = ("accuracy", "sensitivity", "specificity", "ppv", "npv")


@dataclasses.dataclass(frozen=True)
class ComparedNight:
    """Two hypnograms of the same epochs and classes. A consensus has `weights`.

    A nap of a multiple sleep latency test has the whole test's results in `mslt`, as the
    reference's and the test's.
    """

    subject: str
    reference: Hypnogram
    test: Hypnogram
    in_bed_s: tuple[float | None, float | None] | None = None
    weights: np.ndarray | None = None
    mslt: tuple[Statistics, Statistics] = ({}, {})

    @property
    def confusion(self) -> np.ndarray:
        return confusion_matrix(self.reference.stages, self.test.stages, len(self.test.classes))

    @property
    def scores(self) -> dict[str, np.ndarray]:
        """Against a consensus, epochs count by their weights, and an unscored one is wrong."""
        if self.weights is None:
            return rates(self.confusion)
        known, size = self.reference.stages != UNSCORED, len(self.test.classes) + 1
        weighted = np.zeros((size, size))
        cells = self.reference.stages[known], self.test.stages[known]
        np.add.at(weighted, cells, self.weights[known])
        return rates(weighted)

    @property
    def statistics(self) -> tuple[Statistics, Statistics]:
        """The statistics of the reference, as far as the test has them too, and of the test."""
        reference, test = (night_statistics(h, self.in_bed_s) for h in (self.reference, self.test))
        return {key: value for key, value in reference.items() if key in test}, test


@dataclasses.dataclass(frozen=True)
class PanelNight:
    """A night compared with one or several equally valid references. It averages the results."""

    comparisons: Sequence[ComparedNight]
    mslt: tuple[Statistics, Statistics] = ({}, {})

    @property
    def subject(self) -> str:
        return self.comparisons[0].subject

    @property
    def test(self) -> Hypnogram:
        return self.comparisons[0].test

    @property
    def confusion(self) -> np.ndarray:
        return np.mean([each.confusion for each in self.comparisons], axis=0)

    @property
    def scores(self) -> dict[str, np.ndarray]:
        scores = [each.scores for each in self.comparisons]
        return {
            name: bootstrap.mean_of_defined(np.array([own[name] for own in scores]))
            for name in SCORES
        }

    @property
    def statistics(self) -> tuple[Statistics, Statistics]:
        references, tests = zip(*(each.statistics for each in self.comparisons), strict=True)
        values = np.array([[own.get(key) for key in references[0]] for own in references], float)
        means = plain(bootstrap.mean_of_defined(values))
        return dict(zip(references[0], means, strict=True)), tests[0]


def against_the_rest(confusion: np.ndarray) -> np.ndarray:
    """From [..., true, predicted] to [..., classes and then sleep, `BY_CLASS`]."""
    merge = merging(confusion.shape[-1], 2).astype(float)
    found = []
    for counts in (confusion, merge.T @ confusion @ merge):
        hits, total = np.diagonal(counts, axis1=-2, axis2=-1), counts.sum((-2, -1))[..., None]
        true, predicted = counts.sum(-1), counts.sum(-2)
        rejections = total - true - predicted + hits
        right = [hits + rejections, hits, rejections, hits, rejections]
        among = np.broadcast_arrays(total, true, total - true, predicted, total - predicted)
        with np.errstate(invalid="ignore"):
            found.append(np.stack(right, axis=-1) / np.stack(among, axis=-1))
    return np.concatenate([found[0], found[1][..., 1:, :]], axis=-2)


def _by_name(values: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    *by_class, sleep = (dict(zip(BY_CLASS, row, strict=True)) for row in plain(values))
    return {"classes": dict(zip(classes, by_class, strict=True)), "sleep": sleep}


def _named(scores: np.ndarray, by_class: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    return dict(zip(SCORES, plain(scores), strict=True)) | _by_name(by_class, classes)


def agreement_of(nights: Mapping[str, ComparedNight | PanelNight]) -> dict[str, Any]:
    """Returns the agreement `pooled` over all epochs, as a `mean` over nights, and by night.

    The `intervals` resample subjects, and are absent with fewer than `FEWEST_SUBJECTS`.
    """
    each, classes = list(nights.values()), next(iter(nights.values())).test.classes
    confusions = np.array([night.confusion for night in each])
    scores = np.array([[own[name] for name in SCORES] for own in (n.scores for n in each)])
    by_class, statistics = against_the_rest(confusions), [night.statistics for night in each]
    subjects, total = [night.subject for night in each], confusions.sum(0)

    pooled = _named(_scores_of(total), against_the_rest(total), classes)
    counts = total.astype(int) if np.all(total % 1 == 0) else total
    pooled |= {"epochs": round(total.sum()), "confusion": counts.tolist()}
    mean = _named(bootstrap.mean_of_defined(scores), bootstrap.mean_of_defined(by_class), classes)
    mean |= {f"{name}_sd": _sd(own) for name, own in zip(SCORES, scores.T, strict=True)}
    if len(set(subjects)) >= bootstrap.FEWEST_SUBJECTS:
        drawn = bootstrap.resampled_sums(confusions, subjects)
        pooled["intervals"] = _named(
            bootstrap.interval_95(_scores_of(drawn), len(set(subjects))),
            _interval(against_the_rest(drawn), by_class, subjects),
            classes,
        )
        mean["intervals"] = _named(
            _interval(bootstrap.resampled_means(scores, subjects), scores, subjects),
            _interval(bootstrap.resampled_means(by_class, subjects), by_class, subjects),
            classes,
        )
    by_night = {
        name: _named(scores[i], by_class[i], classes)
        | {"subject": subjects[i], "epochs": round(confusions[i].sum())}
        | {"reference": statistics[i][0] | each[i].mslt[0]}
        | {"test": statistics[i][1] | each[i].mslt[1]}
        for i, name in enumerate(nights)
    }
    limits = {}
    for key in dict.fromkeys(key for reference, _ in statistics for key in reference):
        pairs = np.array([[side.get(key) for side in pair] for pair in statistics], float)
        limits[key] = bland_altman(pairs[:, 0], pairs[:, 1], subjects)
    return {
        "subjects": len(set(subjects)),
        "pooled": pooled,
        "mean": mean,
        "statistics": limits,
        "nights": by_night,
    }


def _scores_of(confusions: np.ndarray) -> np.ndarray:
    scores = rates(confusions)
    return np.stack([scores[name] for name in SCORES], axis=-1)


def _interval(draws: np.ndarray, by_night: np.ndarray, subjects: Sequence[str]) -> np.ndarray:
    """Gives no interval to a score that too few subjects define, such as that of a rare class."""
    names, subject_of = np.unique(subjects, return_inverse=True)
    defines = np.zeros((len(names), *by_night.shape[1:]), bool)
    np.logical_or.at(defines, subject_of, np.isfinite(by_night))
    is_enough = defines.sum(axis=0) >= bootstrap.FEWEST_SUBJECTS
    return bootstrap.interval_95(np.where(is_enough, draws, np.nan), len(names))


def _sd(values: np.ndarray) -> float | None:
    """Returns the standard deviation of the population, which Guillot et al. report."""
    return float(defined.std()) if len(defined := values[np.isfinite(values)]) > 1 else None
