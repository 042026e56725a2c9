"""How fast the training loop is fed: python -m benchmarks.feed [--json]

It runs the real loop on Nightjar's batches, under a network that costs nothing. `share_of_gather`
is its share of the rate at which NumPy gathers the same rows from memory. `disk` is the same for a
cohort that does not fit in memory; its files are in the system's cache here.
"""

import argparse
import json
import tempfile
import time
from unittest import mock

import flax.linen as nn
import numpy as np
from jaxtyping import Array

import sleepjax
from sleepjax.config.fields import settings_of
from sleepjax.core.files import as_path
from sleepjax.experiment.fold import train_phases
from sleepjax.experiment.run import Run
from sleepjax.models import Network, StageHead
from sleepjax.training.data import in_memory
from sleepjax.training.progress import Progress

SEQUENCES, SEQUENCE = 16, 20


class FirstSample(nn.Module):
    def __call__(self, x: Array, train: bool) -> Array:
        return x[:, 0]


def _run(steps: int) -> Run:
    config = sleepjax.base_config("free")
    config.data.name = "simulated"
    config.data.simulation.update(subjects=20, hours=8.0)
    config.cv.update(folds=1, val_fraction=0.0)
    config.train.update(passes=1, steps_per_pass=steps)
    config.train.update(batch_size=SEQUENCES, batch_unit="sequences")
    return Run(settings_of(config), in_memory.TrainingData(), None)


def loop_rate(run: Run) -> float:
    """Epochs a second, over the second half of the steps."""
    ends_s: list[float] = []
    record = Progress.record

    def timed(progress: Progress, step: int, losses: list[Array]) -> None:
        record(progress, step, losses)
        ends_s.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Progress, "record", timed):
        train_phases(run.phases, None, 0, run.split(0), as_path(folder) / "fold")
    later = ends_s[len(ends_s) // 2 :]
    return SEQUENCES * SEQUENCE * (len(later) - 1) / (later[-1] - later[0])


def gather_rate(run: Run, steps: int) -> float:
    sampler = run.phases[0].batches(0, run.split(0)).sampler
    rows = [sampler.epochs(sampler.examples(step, SEQUENCES)) for step in range(steps // 2, steps)]
    signals = run.dataset.read(np.arange(len(run.dataset)))
    started = time.perf_counter()
    for some in rows:
        signals[some]
    return SEQUENCES * SEQUENCE * len(rows) / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON")
    arguments = parser.parse_args()
    sleepjax.tune_process()
    sleepjax.register_model(
        "free", lambda task: Network({"raw": FirstSample()}, StageHead(), sequence=SEQUENCE)
    )
    run = _run(4000)
    found = {"epochs_per_s": loop_rate(run), "gather_epochs_per_s": gather_rate(run, 4000)}
    with mock.patch.object(in_memory, "MEMORY_SHARE", 0):
        found["disk_epochs_per_s"] = loop_rate(_run(300))
    for path in ("", "disk_"):
        share = found[f"{path}epochs_per_s"] / found["gather_epochs_per_s"]
        found[f"{path}share_of_gather"] = share
    lines = (f"{name}: {value:,.3f}" for name, value in found.items())
    print(json.dumps(found) if arguments.json else "\n".join(lines))


if __name__ == "__main__":
    main()
