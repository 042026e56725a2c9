"""Bootstrap 95 % intervals over subjects, since one person's epochs are not independent."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepjax.evaluation.metrics import HEADLINE, rates

DRAWS = 2000
# Fewer subjects get no interval. On real scorings, one from three misses κ a third of the time.
FEWEST_SUBJECTS = 5


@functools.lru_cache(maxsize=4)
def _times_drawn(count: int) -> np.ndarray:
    """[draws, subjects]. The seed is fixed, which pairs two runs on the same subjects."""
    rng = np.random.default_rng(0)
    draws = (np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(DRAWS))
    return np.array([times.astype(np.uint8) for times in draws])


def resampled_sums(values: np.ndarray, subjects: Sequence[Any]) -> np.ndarray:
    """From [rows, ...] to [draws, ...]. A subject's rows are drawn together."""
    names, subject_of = np.unique(subjects, return_inverse=True)
    by_subject = np.zeros((len(names), *values.shape[1:]))
    np.add.at(by_subject, subject_of, values)
    blocks = np.array_split(_times_drawn(len(names)), 20)  # Each becomes float64 in its turn.
    return np.concatenate([np.tensordot(times, by_subject, 1) for times in blocks])


def mean_of_defined(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0)


def resampled_means(values: np.ndarray, subjects: Sequence[Any]) -> np.ndarray:
    """Over the rows in which a value is defined."""
    sums = resampled_sums(np.stack([np.nan_to_num(values), np.isfinite(values)], 1), subjects)
    with np.errstate(invalid="ignore"):
        return sums[:, 0] / sums[:, 1]


def interval_95(draws: np.ndarray, subjects: int) -> np.ndarray:
    """From [draws, ...] to [..., (low, high)]; NaN where no draw is defined.

    The middle 95 % of the draws are too narrow for a small sample. The percentiles are therefore
    moved outwards, as far as Student's t would move them for a mean (Hesterberg, 2015).
    """
    from scipy.special import ndtr, stdtrit

    tail = ndtr(np.sqrt(subjects / (subjects - 1)) * stdtrit(subjects - 1, 0.025))
    never = np.isnan(draws).all(axis=0)
    ends = np.nanquantile(np.where(never, 0, draws), [tail, 1 - tail], axis=0)
    return np.moveaxis(np.where(never, np.nan, ends), 0, -1)


def _resampled(confusions: np.ndarray) -> dict[str, np.ndarray]:
    return rates(resampled_sums(confusions, range(len(confusions))))


def intervals(
    confusions: np.ndarray, baseline: np.ndarray | None = None
) -> dict[str, list[float] | None]:
    """Returns the intervals of the headline scores, or None for too few subjects.

    Args:
        confusions: [subjects, true, predicted], or [subjects, seeds, true, predicted] for the
            intervals of the mean over the seeds.
        baseline: The same for another model. The intervals are then of the difference from it.
    """
    if len(confusions) < FEWEST_SUBJECTS:
        return dict.fromkeys(HEADLINE)
    ours = _resampled(confusions)
    theirs = dict.fromkeys(HEADLINE, 0) if baseline is None else _resampled(baseline)
    found: dict[str, list[float] | None] = {}
    for name in HEADLINE:
        values = (ours[name] - theirs[name]).reshape(DRAWS, -1).mean(axis=1)
        defined = np.isfinite(values).any()
        found[name] = interval_95(values, len(confusions)).tolist() if defined else None
    return found
