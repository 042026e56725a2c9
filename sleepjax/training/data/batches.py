"""Loads the examples that a sampler draws, and puts them on the devices as batches."""

import contextlib
import dataclasses
import math
import operator
import time
from collections.abc import Generator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import Phase, phase_prefix
from sleepjax.runtime import machine
from sleepjax.runtime.devices import Devices
from sleepjax.training.data.sampling import Sampler
from sleepjax.training.losses.model import Batch

_MAX_THREADS = 4
_MIN_BATCHES_AHEAD = 4


def examples_per_batch(name: str, phase: Phase, sequence: int) -> int:
    """Returns the number of epoch sequences in a training batch.

    The result is a multiple of `phase.accumulate`, the number of micro-batches into which gradient
    accumulation splits a batch.

    Args:
        name: The name of the training phase, such as "train", for the error message.
        phase: The training settings, whose `batch_size` counts either epochs or sequences.
        sequence: The number of epochs in a sequence.
    """
    micro_batches, field = phase.accumulate, f"{phase_prefix(name)}.batch_size"
    if phase.batch_unit == "epochs" and sequence > 1:
        return micro_batches * math.ceil(phase.batch_size / (sequence * micro_batches))
    if phase.batch_size % micro_batches:
        raise SleepjaxError(
            f"{field} ({phase.batch_size}) must be divisible by accumulate ({micro_batches}).\n"
            f"Change accumulate, or set --config.{field}="
            f"{micro_batches * math.ceil(phase.batch_size / micro_batches)}."
        )
    return phase.batch_size


@dataclasses.dataclass
class Batches:
    """Loads the training batch of any step, as a list of micro-batches on the devices.

    Attributes:
        sampler: Draws the examples.
        size: The number of sequences in a batch, over all hosts and micro-batches.
        micro_batches: The number of parts that a batch is split into for gradient accumulation.
        heads: The names of the network's output heads, such as "stage", whose labels are loaded.
        stage_weights: The class weight of each sleep stage.
        devices: The devices among which each micro-batch is split.
        by_recording: Those of the fields `subject`, `cohort` and `covariates` that the loss reads,
            with a value for each recording and a last one for an unknown recording.
        soft_classes: The number of classes of each head whose soft labels the loss reads.
        replay: Draws examples from simulated recordings, if those are mixed into training.
        replay_share: The fraction of steps whose batch comes from `replay`.
        waited_s: The total time for which the training loop has waited for a batch.
    """

    sampler: Sampler
    size: int
    micro_batches: int
    heads: Sequence[str]
    stage_weights: np.ndarray
    devices: Devices
    by_recording: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    soft_classes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    replay: Sampler | None = None
    replay_share: float = 0
    waited_s: float = 0

    def prefetch(self, steps: range) -> Generator[tuple[int, list[Batch]], None, None]:
        """Yields each step with its batch, while Grain's threads load the following batches.

        Close the generator to stop the threads.
        """
        import grain  # It is not installed on Windows, where sleepjax does not train.

        threads = min(_MAX_THREADS, max(1, len(machine.cores()) // 2))
        options = grain.ReadOptions(threads, max(_MIN_BATCHES_AHEAD, 2 * threads))
        batches = grain.MapDataset.range(steps.start, steps.stop).map(self.load)
        with contextlib.closing(iter(batches.to_iter_dataset(options))) as loaded:
            for step in steps:
                started = time.monotonic()
                batch = next(loaded)
                self.waited_s += time.monotonic() - started
                yield step, batch

    def load(self, step: int) -> list[Batch]:
        """Returns the micro-batches of a step. Each host reads only the signals for its devices."""
        sampler = self._sampler_at(step)
        examples = sampler.examples(step, self.size)
        valid, labels, weights = sampler.epochs(examples) >= 0, {}, {}
        for head in self.heads:
            labels[head], known = sampler.labels(examples, head)
            weight = known * (self.stage_weights[labels[head]] if head == "stage" else 1.0)
            # Accumulated gradients are averaged, so a micro-batch's weights sum to one on average.
            weights[head] = (self.micro_batches * weight / (weight.sum() or 1)).astype(np.float32)
        fields = {"valid": valid, "labels": labels, "weights": weights}
        fields |= self._optional_fields(sampler, examples, valid.shape[1])
        micro_batches = []
        for rows in np.arange(self.size).reshape(self.micro_batches, -1):
            local_rows = rows[self.devices.share(len(rows))]
            local = jax.tree.map(operator.itemgetter(local_rows), fields)
            local["signals"] = sampler.signals(examples[local_rows])
            micro_batches.append(Batch(**self.devices.shard(local)))
        return micro_batches

    def _optional_fields(
        self, sampler: Sampler, examples: np.ndarray, sequence: int
    ) -> dict[str, Any]:
        """Returns the fields of a batch that are loaded only for a loss that reads them."""
        is_unknown = sampler.is_synthetic(examples) | (sampler is self.replay)
        recordings = np.where(is_unknown, -1, sampler.dataset.recording_of[examples["anchor"]])
        of_epochs = operator.itemgetter(np.repeat(recordings[:, None], sequence, axis=1))
        soft = {
            k: sampler.soft_labels(examples, k, count) for k, count in self.soft_classes.items()
        }
        return {**jax.tree.map(of_epochs, self.by_recording), "soft_labels": soft}

    def _sampler_at(self, step: int) -> Sampler:
        """Returns the sampler that draws the examples of this training step.

        A fraction `replay_share` of the steps, evenly spaced, draws from simulated recordings
        (`replay`). The other steps draw from the training set.
        """
        replays = int((step + 1) * self.replay_share) > int(step * self.replay_share)
        return self.replay if self.replay and replays else self.sampler
