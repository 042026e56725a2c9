"""95 % intervals that resample subjects, since one person's epochs are not independent."""

import numpy as np

from sleepjax.evaluation.metrics import HEADLINE, rates

DRAWS = 2000


def _resampled(confusions: np.ndarray) -> dict[str, np.ndarray]:
    # The seed is fixed, so two runs on the same subjects get the same draws, which pairs them.
    rng, count = np.random.default_rng(0), len(confusions)
    draws = (np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(DRAWS))
    return rates(np.array([np.tensordot(times, confusions, 1) for times in draws]))


def intervals(
    confusions: np.ndarray, baseline: np.ndarray | None = None
) -> dict[str, list[float] | None]:
    """From [subjects, true, predicted]. With a baseline, they are of the difference from it.

    From [subjects, seeds, true, predicted], they are of the mean over the seeds.
    """
    ours = _resampled(confusions)
    theirs = dict.fromkeys(HEADLINE, 0) if baseline is None else _resampled(baseline)
    found: dict[str, list[float] | None] = {}
    for name in HEADLINE:
        values = (ours[name] - theirs[name]).reshape(DRAWS, -1).mean(axis=1)
        defined = len(confusions) > 1 and np.isfinite(values).any()
        found[name] = np.nanpercentile(values, [2.5, 97.5]).tolist() if defined else None
    return found
