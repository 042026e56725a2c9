"""How good a teacher is the simulator? Judged by two other stagers, and by what Nightjar learns.

    python -m benchmarks.simulator judges EDITION
    python -m benchmarks.simulator pupil NIGHTS OTHER_PEOPLE [--distil] [KEY=VALUE ...]

`judges` has RobustSleepNet and YASA stage simulated nights. `pupil` trains `nightjar:small` on
simulated nights alone, over three seeds, and tests it on real ones: whole, and in half-hour pieces.
With `--distil`, half of its labels are drawn from RobustSleepNet's probabilities.
"""

import dataclasses
import sys
import tempfile
import warnings
from typing import Any

import numpy as np

import sleepjax
from benchmarks.pretrained import HALF_HOURS, SEEDS, confusion_on, in_words
from sleepjax.config.fields import settings_of
from sleepjax.core.files import as_path
from sleepjax.core.labels import STAGES
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.prepare import prepare
from sleepjax.datasets.simulator import simulate_night
from sleepjax.evaluation.metrics import confusion_matrix
from sleepjax.experiment.fold import train_and_test
from sleepjax.experiment.run import Run
from sleepjax.training.data.in_memory import for_training

_ALONE = {"data.name": "simulated", "phases": "train", "cv.folds": 1, "cv.val_fraction": 0}


def judges(edition: str) -> None:
    import mne
    import yasa

    stager, found = sleepjax.Stager("robustsleepnet"), {"RobustSleepNet": [], "YASA": []}
    for person in range(24):
        recording, hypnogram = simulate_night(person, 8, 7, 1.0, int(edition))
        eeg = recording.channels[0].load()
        raw = mne.io.RawArray(
            eeg[None] * 1e-6, mne.create_info(["EEG"], 100, "eeg"), verbose="error"
        )
        stages = {
            "RobustSleepNet": stager.score(eeg, rate_hz=100, unit="uV").stages,
            "YASA": yasa.SleepStaging(raw, "EEG").predict().as_int().to_numpy(),
        }
        for judge, predicted in stages.items():
            found[judge].append(confusion_matrix(hypnogram.stages, predicted, len(STAGES)))
    for judge, confusions in found.items():
        print(f"{judge}: {in_words(confusions)}")


def _distilled(data: Any, preprocessing: Any) -> Dataset:
    """Drawing labels from probabilities gives, on average, the gradient of soft targets."""
    dataset, rng = prepare(data, preprocessing), np.random.default_rng(0)
    teacher, size = sleepjax.Stager("robustsleepnet"), data.simulation
    stages = dataset.labels["stage"].copy()
    for person in range(size.subjects):
        night = simulate_night(person, size.hours, size.population, size.variety, size.edition)[0]
        chances = teacher.score(night, channels="Fpz-Cz").probabilities["stage"]
        drawn = (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
        ours = stages[dataset.span(person)]
        ours[:] = np.where((rng.random(len(ours)) < 0.5) & (ours >= 0), drawn, ours)
    return dataclasses.replace(dataset, labels=dataset.labels | {"stage": stages})


def pupil(nights: str, others: str, *words: str) -> None:
    fields = dict(word.split("=") for word in words if "=" in word)
    config = sleepjax.load_config("nightjar:small", fields)
    config.train = config.pretrain.simulated  # The pretraining, as the whole of the run.
    config.update_from_flattened_dict(_ALONE | {"train.data": "cohort"})
    config.data.simulation.update(config.train.simulation, population=1000)
    settings = settings_of(config)
    dataset = (_distilled if "--distil" in words else prepare)(settings.data, settings.signal)
    dataset = for_training(dataset)
    found: dict[str, list[np.ndarray]] = {"whole": [], "pieces": [], "other people": []}
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            run = Run(dataclasses.replace(settings, seed=seed), lambda *_: dataset, None)
            train_and_test(run, 0, as_path(folder))
            stager = sleepjax.Stager(folder)
            found["whole"].append(confusion_on(stager, nights))
            found["pieces"].append(confusion_on(stager, nights, HALF_HOURS))
            found["other people"].append(confusion_on(stager, others))
    for name, confusions in found.items():
        print(f"{name}: {in_words(confusions)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sleepjax.tune_process()
    {"judges": judges, "pupil": pupil}[sys.argv[1]](*sys.argv[2:])
