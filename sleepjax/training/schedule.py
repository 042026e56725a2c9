"""The learning rate at each step of a phase, and the steps that end a pass or save a checkpoint."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.registry import Registry
from sleepjax.core.settings import Phase

Factor = Callable[[int], Any]  # Maps the number of a step to a factor on the learning rate.

# These do not call Optax's schedules, which compute in float32. Near the end of a cosine schedule,
# their rates differ by percents from those that stored runs were trained with.


def constant(steps: int) -> Factor:
    return lambda step: 1


def cosine(steps: int) -> Factor:
    return lambda step: (1 + math.cos(math.pi * min(step, steps) / steps)) / 2


def exponential(steps: int, *, passes: int, decay: float) -> Factor:
    return lambda step: decay ** (step // (steps // passes))


def plateau(steps: int, *, plateaus: int, decay: float) -> Factor:
    return lambda step: decay**plateaus


SCHEDULES: Registry[Callable[..., Factor]] = Registry(
    "schedule",
    {"constant": constant, "cosine": cosine, "exponential": exponential, "plateau": plateau},
)


def register_schedule(name: str, build: Callable[..., Factor]) -> None:
    """Registers a learning-rate schedule, so that the `schedule` field of any phase can name it.

    `warmup_steps` and `min_learning_rate` apply to it as to the built-in schedules.

    Args:
        name: The name to use in a config. It must differ from the names of the built-in schedules.
        build: A function of the phase's total number of steps. It returns a function, such as an
            Optax schedule, that maps the number of a step to a factor on `learning_rate`. The
            keyword-only parameters of `build` become the config fields `schedule_options.NAME`.

    Returns:
        None.

    Example:
        >>> import optax
        >>> def linear(steps, *, floor=0.1):
        ...     return optax.linear_schedule(1, floor, steps)
        >>> sleepjax.register_schedule("linear", linear)
    """
    SCHEDULES.add(name, build)


def _on_host(factor: Factor, steps: int) -> Factor:
    """Returns the function `factor` in a form that does not wait for the device in each step.

    A function that is written with JAX, as Optax's schedules are, is computed for all steps now.
    """
    if any(isinstance(factor(step), jax.Array) for step in (0, steps - 1)):
        with contextlib.suppress(TypeError):  # JAX cannot trace a Python `if` on the step.
            table = np.asarray(jax.jit(jax.vmap(factor))(np.arange(steps)))
            return lambda step: table[min(step, steps - 1)]
    return factor


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Determines the learning rate of each training step, and when a pass over the data ends.

    Steps are counted from 0. Each pretraining phase and the main training have their own schedule.
    """

    phase: Phase
    steps_per_pass: int
    _factors: dict[int, Factor] = dataclasses.field(default_factory=dict, init=False)

    @property
    def steps(self) -> int:
        """The total number of steps, if training does not stop early."""
        return self.phase.passes * self.steps_per_pass

    def ends_pass(self, step: int) -> bool:
        """Returns whether this step is the last one of a pass through the training set."""
        return (step + 1) % self.steps_per_pass == 0

    def saves(self, step: int) -> bool:
        """Returns whether `checkpoint_steps` asks for a checkpoint after this step."""
        interval = self.phase.checkpoint_steps
        return interval > 0 and (self.ends_pass(step) or (step + 1) % interval == 0)

    def logs(self, step: int) -> bool:
        """Returns whether `log_steps` asks for a record of this step in TensorBoard."""
        return self.phase.log_steps > 0 and (step + 1) % self.phase.log_steps == 0

    def learning_rate(self, step: int, plateaus: int) -> float:
        """Returns the learning rate for a step, including the linear warm-up and the lower limit.

        Args:
            step: The number of the step.
            plateaus: How often the validation score has stalled so far. Only the `plateau`
                schedule uses it.
        """
        phase, factor = self.phase, self._factor(step, plateaus)
        warmup = min(1, (step + 1) / max(phase.warmup_steps, 1))
        floor = min(phase.min_learning_rate, phase.learning_rate)
        return warmup * max(phase.learning_rate * factor, floor)

    def _factor(self, step: int, plateaus: int) -> float:
        name = self.phase.schedule
        if plateaus not in self._factors:
            function = SCHEDULES.bind(name, self.phase, plateaus=plateaus)(self.steps)
            if not callable(function):
                raise SleepjaxError(
                    f'The function of the schedule "{name}" returned a {type(function).__name__}. '
                    "It must return a function of the step, such as an Optax schedule."
                )
            self._factors[plateaus] = _on_host(function, self.steps)
        factor = np.asarray(self._factors[plateaus](step))[()]
        if not (isinstance(factor, numbers.Real) and 0 <= float(factor) < math.inf):
            raise SleepjaxError(
                f'The schedule "{name}" returns {factor} for step {step}. It must return a factor '
                "on the learning rate, which is one number of 0 or more."
            )
        return float(factor)
