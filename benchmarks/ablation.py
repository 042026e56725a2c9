"""Nightjar's choices, one left out or put in at a time, over three seeds.

    python -m benchmarks.ablation NIGHTS OTHER_PEOPLE [VARIANT ...]

NIGHTS is a folder of two scored nights, each tested after training on the other. OTHER_PEOPLE is
only ever tested. Both phases are shortened, so the scores compare with each other alone.
"""

import sys
import tempfile
from typing import Any

import numpy as np

from sleepjax import load_config
from sleepjax.core.config import to_plain
from sleepjax.core.files import as_path
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.prepare import prepare
from sleepjax.evaluation.metrics import confusion_matrix, rates
from sleepjax.models import Task, build_network
from sleepjax.signal.preprocess import Recipe
from sleepjax.training import predict
from sleepjax.training.devices import Devices, tune_process
from sleepjax.training.folds import split_fold
from sleepjax.training.recipe import Trainer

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
    config = load_config("nightjar:small", fields | {"cv.folds": 2, "cv.val_fraction": 0})
    recipe, devices = Recipe.of(config.signal.to_dict()), Devices()

    def dataset(name: str, source: str = "") -> Dataset:
        return prepare(
            load_config("nightjar", {"data.name": name, "data.source": source}).data, recipe
        )

    real, other, simulated = (
        dataset("folder", nights),
        dataset("folder", others),
        dataset("simulated"),
    )
    network = build_network(to_plain(config)["model"], Task(recipe.rate_hz))
    trainer = Trainer(config, network, real, devices)

    def test(variables: Any, data: Dataset, part: np.ndarray | bool = True) -> np.ndarray:
        wanted = data.labelled(["stage"]) & part
        outputs = trainer.phases[-1].predictor.dataset(devices.replicate(variables), data, wanted)
        return confusion_matrix(data.labels["stage"][wanted], outputs["stage"].argmax(-1), 5)

    found: dict[str, Any] = {"real": 0, "other people": 0, "real, windows apart": 0}
    with tempfile.TemporaryDirectory() as folder:
        for fold in range(2):
            split = split_fold(real, config.cv, config.seed, fold)
            variables = trainer.train(fold, split, as_path(folder) / str(fold), None, 1)[0]
            found["real"] += test(variables, real, split.test)
            found["other people"] += test(variables, other)
            predict.OVERLAP, overlap = 1, predict.OVERLAP
            found["real, windows apart"] += test(variables, real, split.test)
            predict.OVERLAP = overlap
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
