"""`ecg_sleepnet:small` over three seeds, beside logistic regression on the same folds.

    python -m benchmarks.heart SLPDB [KEY=VALUE ...]

The baseline reads the same beat intervals, with the same ten minutes of context and class weights.
Each of its settings is tried, and the best on the test folds is marked.
"""

import itertools
import sys
import tempfile
import warnings

import numpy as np
from ml_collections import ConfigDict
from scipy.ndimage import uniform_filter1d
from scipy.stats import zscore
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sleepjax
from sleepjax.training.objectives import stage_weights

BANDS_HZ = (0.03, 0.08, 0.15, 0.25, 0.4, 0.8)


def variability(series: np.ndarray) -> np.ndarray:
    """From an epoch's log intervals: their level, spread, steps and power by band."""
    series = series.reshape(120, -1).mean(axis=1)
    power = np.abs(np.fft.rfft((series - series.mean()) * np.hanning(120))) ** 2
    hertz = np.fft.rfftfreq(120, 1 / 4)
    bands = [power[(a <= hertz) & (hertz < b)].sum() for a, b in itertools.pairwise(BANDS_HZ)]
    sizes = [series.std(), np.ptp(series), (series[4:] - series[:-4]).std(), *np.sqrt(bands)]
    return np.array([series.mean(), *np.log(np.array(sizes) + 1e-3)])


def baseline(config: ConfigDict) -> dict[str, float]:
    data = sleepjax.load_dataset(config)
    epochs = ((variability(e["signal"][:, -1]), e["stage"], e["recording"]) for e in data)
    own, stages, nights = map(np.array, zip(*epochs, strict=True))
    parts = np.split(own, np.flatnonzero(nights[1:] != nights[:-1]) + 1)
    scalings = {"as they are": parts, "scaled by night": [zscore(part) for part in parts]}
    inputs, found = {}, {}
    for name, scaled in scalings.items():
        around = [np.vstack([uniform_filter1d(p, n, axis=0) for p in scaled]) for n in (5, 21)]
        inputs[f"{name}, one epoch"] = np.vstack(scaled)
        inputs[f"{name}, with context"] = np.hstack([np.vstack(scaled), *around])
    for name, weights in itertools.product(inputs, ("none", "mild")):
        predicted = np.zeros_like(stages)
        for split in map(data.split, range(config.cv.folds)):
            train = split["train"][stages[split["train"]] >= 0]
            each = stage_weights(weights, stages[train])[stages[train]]
            model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=300))
            model.fit(inputs[name][train], stages[train], logisticregression__sample_weight=each)
            predicted[split["test"]] = model.predict(inputs[name][split["test"]])
        kappa = cohen_kappa_score(stages[stages >= 0], predicted[stages >= 0])
        found[f"{name}, class weights {weights}"] = kappa
    return found


def main(source: str, *words: str) -> None:
    fields = {"data.source": source, "cv.folds": 4, "cv.val_fraction": 0, "cv.seed": 42}
    fields |= dict(word.split("=") for word in words)
    config = sleepjax.load_config("ecg_sleepnet:small", fields)
    found = baseline(config)
    for name, kappa in found.items():
        mark = " (best)" if kappa == max(found.values()) else ""
        print(f"Logistic regression, {name}: κ {kappa:.3f}{mark}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        rows = sleepjax.sweep(config, {"seed": [42, 43, 44]}, folder)["rows"]
    kappas = [row["kappa"] for row in rows]
    print(f"ecg_sleepnet:small: κ {np.mean(kappas):.3f}, from {np.round(kappas, 3)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sleepjax.tune_process()
    main(*sys.argv[1:])
