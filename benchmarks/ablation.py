"""Nightjar's choices, one left out or put in at a time, over three seeds.

    python -m benchmarks.ablation NIGHTS OTHER_PEOPLE [VARIANT ...]

NIGHTS is a folder of two scored nights, each tested after training on the other. OTHER_PEOPLE is
only ever tested. Both phases are shortened, so the scores compare with each other alone.
"""

import sys
import tempfile
from typing import Any

import numpy as np

from sleepjax import load_config, tune_process
from sleepjax.core.config import settings_of
from sleepjax.core.files import as_path
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.prepare import prepare
from sleepjax.evaluation.metrics import confusion_matrix, rates
from sleepjax.experiment.run import Run
from sleepjax.runtime.predict import Predictor

SEEDS = (0, 1, 2)
_SHORT = {
    "pretrain.simulated.passes": 1,
    "pretrain.simulated.steps_per_pass": 250,
    "train.passes": 2,
}


def _both(field: str, value: Any) -> dict[str, Any]:
    return {f"{phase}.{field}": value for phase in ("pretrain.simulated", "train")}


VARIANTS: dict[str, dict[str, Any]] = {
    "shipped": {},
    "no_pretraining": {"phases": "train", "train.replay": 0, "train.learning_rate": 3e-3},
    "no_replay": {"train.replay": 0, "train.passes": 1},
    "no_context": {"model.context": "none"} | _both("batch_size", 320),
    "no_raw_branch": {"model.raw": False},
    "no_transition": _both("objective.transition", 0),
    "no_class_weights": _both("class_weights", "none"),
    "no_averaging": _both("average", 0),
    "no_augmentation": _both("augment.shift_s", 0) | _both("augment.gain_db", 0),
    "kan_head": {"model.kan": True},
    "scaled_by_epoch": {"signal.scaling": "zscore"},
}


def confusions(fields: dict[str, Any], nights: str, others: str) -> dict[str, np.ndarray]:
    """For one config and seed, the confusion matrix of each column of the table."""
    cohort = {"data.name": "folder", "data.source": nights, "cv.folds": 2, "cv.val_fraction": 0}
    settings = settings_of(load_config("nightjar:small", fields | cohort))
    run = Run(settings, prepare, None)
    real, trainer = run.dataset, run.trainer
    other = prepare(DataSettings("folder", others), settings.signal)
    simulated = prepare(DataSettings("simulated"), settings.signal)
    usual = trainer.phases[-1].predictor
    apart = Predictor(run.card.network(), trainer.devices, overlap=1)

    def test(
        variables: Any, data: Dataset, part: np.ndarray | bool = True, predictor: Predictor = usual
    ) -> np.ndarray:
        wanted = data.labelled(["stage"]) & part
        outputs = predictor.dataset(trainer.devices.replicate(variables), data, wanted)
        return confusion_matrix(data.labels["stage"][wanted], outputs["stage"].argmax(-1), 5)

    found: dict[str, Any] = {"real": 0, "other people": 0, "real, windows apart": 0}
    with tempfile.TemporaryDirectory() as folder:
        for fold in range(2):
            split = run.split(fold)
            variables = trainer.train(fold, split, as_path(folder) / str(fold))[0]
            found["real"] += test(variables, real, split.test)
            found["other people"] += test(variables, other)
            found["real, windows apart"] += test(variables, real, split.test, apart)
    for pretrained, _ in trainer.shared.values():
        for name, data in {"simulated": simulated, "real": real, "other people": other}.items():
            found[f"pretrained only: {name}"] = test(pretrained, data)
    return found


def main(nights: str, others: str, *names: str) -> None:
    tune_process()
    for name in names or VARIANTS:
        runs = [confusions(_SHORT | VARIANTS[name] | {"seed": s}, nights, others) for s in SEEDS]
        kappas = {key: [rates(run[key])["kappa"] for run in runs] for key in runs[0]}
        cells = (f"{key} {np.mean(k):.3f} ± {np.std(k, ddof=1):.3f}" for key, k in kappas.items())
        print(f"{name}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
