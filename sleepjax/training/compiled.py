"""The training step as the loop calls it: compiled once, and run on each part of a batch."""

from typing import Any

import jax

from sleepjax.core import machine
from sleepjax.runtime.devices import Devices
from sleepjax.runtime.process import return_freed_memory
from sleepjax.training.step import Batch, Learner, TrainState, sharded_step


def host_bytes(compiled: Any) -> int:
    """What a step needs of the host's memory."""
    analysis = compiled.memory_analysis() if jax.default_backend() == "cpu" else None
    return analysis.temp_size_in_bytes * jax.local_device_count() if analysis else 0


def check_memory(compiled: Any) -> None:
    """An accelerator reports that it is full, but a host's kernel just kills the process."""
    needed = host_bytes(compiled)
    if needed > machine.memory_bytes():
        raise MemoryError(f"a step needs {needed / 1e9:.0f} GB")


class CompiledStep:
    def __init__(self, learner: Learner, devices: Devices) -> None:
        self._learner, self._step = learner, sharded_step(learner, devices)
        self._compiled: Any = None

    @property
    def host_bytes(self) -> int:
        """Zero until it is compiled."""
        return host_bytes(self._compiled) if self._compiled else 0

    def compile(self, state: TrainState, batch: list[Batch]) -> None:
        if self._compiled is None:
            compiled = self._step.lower(state, batch[0], self._learner.inputs(0, 0, 0, 0)).compile()
            return_freed_memory()  # The compiler leaves hundreds of megabytes behind.
            check_memory(compiled)
            self._compiled = compiled

    def __call__(
        self, state: TrainState, batch: list[Batch], seed: int, step: int, rate: float
    ) -> tuple[TrainState, list[jax.Array]]:
        """The new state, and each part's loss. On a CPU, a scan over the parts is far slower."""
        self.compile(state, batch)
        losses = []
        for number, part in enumerate(batch):
            inputs = self._learner.inputs(seed, step, number, rate)
            state, loss = self._compiled(state, part, inputs)
            losses.append(loss)
        return state, losses
