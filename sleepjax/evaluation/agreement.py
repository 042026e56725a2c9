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
    """Two hypnograms of the same epochs and classes. A consensus has `weights`."""

    subject: str
    reference: Hypnogram
    test: Hypnogram
    in_bed_s: tuple[float | None, float | None] | None = None
    weights: np.ndarray | None = None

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
        reference = night_statistics(self.reference, self.in_bed_s)
        return reference, night_statistics(self.test, self.in_bed_s)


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


def agreement_of(nights: Mapping[str, ComparedNight]) -> dict[str, Any]:
    """`pooled` is over all epochs and `mean` over the nights. Intervals resample subjects."""
    each, classes = list(nights.values()), next(iter(nights.values())).test.classes
    confusions = np.array([night.confusion for night in each])
    scores = np.array([[own[name] for name in SCORES] for own in (n.scores for n in each)])
    by_class, statistics = against_the_rest(confusions), [night.statistics for night in each]
    subjects, total = [night.subject for night in each], confusions.sum(0)

    def pooled_scores(counts: np.ndarray) -> np.ndarray:
        return np.stack([rates(counts)[name] for name in SCORES], axis=-1)

    drawn = bootstrap.resampled_sums(confusions, subjects)
    pooled = _named(pooled_scores(total), against_the_rest(total), classes)
    pooled |= {"epochs": int(total.sum()), "confusion": total.tolist()}
    mean = _named(bootstrap.mean_of_defined(scores), bootstrap.mean_of_defined(by_class), classes)
    mean |= {f"{name}_sd": _sd(own) for name, own in zip(SCORES, scores.T, strict=True)}
    if len(set(subjects)) > 1:
        means = (bootstrap.resampled_means(values, subjects) for values in (scores, by_class))
        pooled["intervals"] = _intervals(pooled_scores(drawn), against_the_rest(drawn), classes)
        mean["intervals"] = _intervals(next(means), next(means), classes)
    by_night = {
        name: _named(scores[i], by_class[i], classes)
        | {"subject": subjects[i], "epochs": int(confusions[i].sum())}
        | dict(zip(("reference", "test"), statistics[i], strict=True))
        for i, name in enumerate(nights)
    }
    limits = {
        key: bland_altman(*np.array([[s.get(key) for s in pair] for pair in statistics], float).T)
        for key in dict.fromkeys(key for reference, _ in statistics for key in reference)
    }
    return {"pooled": pooled, "mean": mean, "statistics": limits, "nights": by_night}


def _intervals(scores: np.ndarray, by_class: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    return _named(bootstrap.middle_95(scores), bootstrap.middle_95(by_class), classes)


def _sd(values: np.ndarray) -> float | None:
    """Of the population, as Guillot et al. give it."""
    return float(defined.std()) if len(defined := values[np.isfinite(values)]) else None
