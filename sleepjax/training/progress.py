"""Tracks the losses, best pass, plateaus and early stopping of a phase, and shows its progress."""

import dataclasses
import math
import sys
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath
from flax import traverse_util
from tqdm import tqdm

from sleepjax.core import progress
from sleepjax.core.errors import Diverged
from sleepjax.core.settings import Phase, phase_prefix
from sleepjax.evaluation.metrics import METRICS
from sleepjax.runtime.hosts import is_first_host, log_on_first_host
from sleepjax.training.schedule import Schedule
from sleepjax.training.state import StepOutputs, TrainState
from sleepjax.training.tensorboard import EventLog


@dataclasses.dataclass
class ProgressState:
    """The counters and the history of training. A checkpoint stores these fields by name.

    A pass is one round through the training data, followed by validation. The names `plateau_on`,
    `patience` and `keep` below are fields of the training config.

    Attributes:
        step: The number of steps taken.
        done: Whether training has finished its last pass or has stopped early.
        loss_sum: The sum of the training losses in the current pass.
        term_sums: For each named term of the loss, the sum and the number of its finite values in
            the current pass.
        history: The learning rate, loss, terms, validation scores and learned task weights of each
            finished pass.
        plateaus: How often the validation metric that `plateau_on` names has failed to improve for
            more than `patience` passes.
        plateau_best: The best value of that metric so far. A loss is negated, so higher is better.
        plateau_wait: The number of passes since that metric improved or a plateau was counted.
        best: The best value so far of the validation metric that `keep` names, which selects the
            weights to keep. A loss is negated here too.
        best_pass: The pass whose weights are kept, counted from 1.
        seconds: The time spent on training and validation, including before any interruption.
    """

    step: int = 0
    done: bool = False
    loss_sum: float = 0.0
    term_sums: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    plateaus: int = 0
    plateau_best: float | None = None
    plateau_wait: int = 0
    best: float | None = None
    best_pass: int = 0
    seconds: float = 0.0

    def judge_pass(self, scores: dict[str, Any], phase: Phase) -> bool:
        """Returns whether the latest pass over the training data produced the best weights so far.

        `scores` contains the validation metrics of that pass. The method also counts plateaus of
        the metrics for the learning rate schedule, and sets `done` if training should end. The
        latest pass always counts as the best if there are no scores, or if `phase.keep` is "last".
        """
        number, is_best = len(self.history), True
        if scores:
            self._count_plateaus(_monitored(scores, phase.plateau_on), phase.patience)
        if scores and phase.keep != "last":
            score = _monitored(scores, phase.keep)
            is_best = self.best is None or score > self.best
            if is_best and math.isfinite(score):
                self.best = score
        if is_best:
            self.best_pass = number
        improved_at = self.best_pass
        if scores and phase.keep == "last":
            improved_at = self._best_pass_by(phase.plateau_on)
        stops_early = 0 < phase.stop_after <= number - improved_at
        self.done = stops_early or number >= phase.passes
        return is_best

    def _best_pass_by(self, monitor: str) -> int:
        """Returns the number of the pass, from 1, with the best value of a validation metric."""
        scores = [
            _monitored({"loss": entry["val_loss"], monitor: entry.get(f"val_{monitor}")}, monitor)
            for entry in self.history
        ]
        return 1 + int(np.argmax(scores))

    def _count_plateaus(self, score: float, patience: int) -> None:
        """Counts a plateau if the score has not improved for more than `patience` passes.

        This is the rule of PyTorch's `ReduceLROnPlateau`.
        """
        best = self.plateau_best
        if best is None and not math.isfinite(score):
            return
        if best is None or score > best + 1e-4 * abs(best):
            self.plateau_best, self.plateau_wait = score, 0
        elif self.plateau_wait == patience:
            self.plateaus, self.plateau_wait = self.plateaus + 1, 0
        else:
            self.plateau_wait += 1


class Progress:
    """Tracks the steps, losses and validation scores during training, and reports them.

    It shows a progress bar, prints a line after each pass over the data, and logs to TensorBoard.
    When training on several machines, only the first machine reports.

    Args:
        name: The name of the training phase: "train", or the name of a pretraining phase.
        fold: The number of the cross-validation fold.
        schedule: The learning rates and the number of steps.
        state: The counters and the history to update, which may come from a checkpoint.
        logs: The folder for the TensorBoard logs.
    """

    def __init__(
        self, name: str, fold: int, schedule: Schedule, state: ProgressState, logs: epath.Path
    ) -> None:
        self.state, self._name, self._schedule = state, name, schedule
        self._title = f"Fold {fold}, {name}"
        self._unread: tuple[int, float, list[StepOutputs]] | None = None
        self._first_step, self._seconds_before = state.step, state.seconds
        self._started_s = time.monotonic()
        self._log = EventLog(logs, state.step)
        steps = {"total": schedule.steps, "initial": state.step}
        self._bar = progress.bar(None, self._title, "steps", disable=not is_first_host(), **steps)
        if state.step:
            self.log(f"resuming from step {state.step}")

    def record(self, step: int, learning_rate: float, outputs: list[StepOutputs]) -> None:
        """Records that a step was started, with the outputs of each of its micro-batches.

        They are read only once the next step is queued, so the device never waits for the host.
        """
        self.state.step = step + 1
        self._read_outputs()
        self._unread = step, learning_rate, outputs
        self._bar.update()

    def check_finite(self, train_state: TrainState) -> None:
        """Raises `Diverged` if the loss or any array of the training state is NaN or infinite.

        It waits for the device and updates the progress state, so call it before each checkpoint.
        """
        if self._unread:
            self._read_outputs()
            arrays = jax.tree.leaves(jax.device_get(train_state))
            if not all(np.isfinite(array).all() for array in arrays):
                raise self._diverged()
        self.state.seconds = self._seconds_before + time.monotonic() - self._started_s

    def end_pass(
        self,
        learning_rate: float,
        scores: dict[str, Any],
        log_variances: Mapping[str, jax.Array] | None = None,
    ) -> bool:
        """Records a finished pass over the data, and returns whether it is the best so far.

        `scores` contains the validation metrics after the pass, and is empty without validation
        data. With uncertainty weighting, `log_variances` has the learned log σ² of each head, and
        the history gets the head's weight 1/σ² as `task_weight_HEAD`.
        """
        state, phase = self.state, self._schedule.phase
        number, loss = len(state.history) + 1, state.loss_sum / self._schedule.steps_per_pass
        entry: dict[str, Any] = {"pass": number, "step": state.step}
        entry |= {"rate": learning_rate, "loss": loss}
        entry |= {f"val_{name}": v for name, v in scores.items() if isinstance(v, float)}
        for head, log_variance in jax.device_get(log_variances or {}).items():
            entry[f"task_weight_{head}"] = math.exp(-log_variance)
        if state.term_sums:
            entry["terms"] = {name: total / n for name, (total, n) in state.term_sums.items()}
        state.history.append(entry)
        state.loss_sum, state.term_sums = 0.0, {}
        self._show_pass(entry)

        return state.judge_pass(scores, phase)

    def log(self, message: str) -> None:
        """Logs a message above the progress bar, on the first host only."""
        with tqdm.external_write_mode(sys.stderr):
            log_on_first_host(f"{progress.PREFIX.get()}{self._title}: {message}")

    def close(self) -> None:
        self._bar.close()
        self._log.flush()

    def _show_pass(self, entry: dict[str, Any]) -> None:
        number, step = entry["pass"], entry["step"]
        shown = [
            name for name in entry if name in ("loss", "val_loss", "val_kappa") or "mae" in name
        ]
        values = ", ".join(f"{name} {entry[name]:.3f}" for name in shown)
        if terms := entry.get("terms"):
            values += f" (terms: {', '.join(f'{name} {v:.3f}' for name, v in terms.items())})"
        pace_s = (time.monotonic() - self._started_s) / max(step - self._first_step, 1)
        left = tqdm.format_interval(pace_s * max(self._schedule.steps - step, 0))
        self.log(f"pass {number}/{self._schedule.phase.passes}, step {step}, {values}, {left} left")
        self._write({name: v for name, v in entry.items() if name not in ("pass", "step")}, step)
        self._log.flush()

    def _write(self, values: dict[str, Any], step: int) -> None:
        """Logs nested values to TensorBoard, under tags such as "terms/stage"."""
        if is_first_host():
            self._log.scalars(traverse_util.flatten_dict(values, sep="/"), step)

    def _read_outputs(self) -> None:
        """Adds the outputs of the latest recorded step to the sums of the pass, and logs them."""
        if not self._unread:
            return
        (step, learning_rate, outputs), self._unread = self._unread, None
        loss = sum(float(each.loss) / len(outputs) for each in outputs)
        terms = {
            name: sum(float(each.terms[name]) for each in outputs) / len(outputs)
            for name in outputs[0].terms
        }
        if self._schedule.logs(step):
            norm = float(outputs[-1].gradient_norm)
            values = {"loss": loss, "terms": terms, "rate": learning_rate, "gradient_norm": norm}
            self._write({"step": values}, step + 1)
        self.state.loss_sum += loss
        if not math.isfinite(loss):
            raise self._diverged()
        for name, value in terms.items():
            if math.isfinite(value):  # A term may be a mean over no epochs.
                total, count = self.state.term_sums.get(name, (0.0, 0))
                self.state.term_sums[name] = [total + value, count + 1]

    def _diverged(self) -> Diverged:
        field = phase_prefix(self._name)
        return Diverged(
            f"{self._title}: the loss is not finite at step {self.state.step}. No checkpoint was "
            f"saved after that.\nLower {field}.learning_rate or set {field}.clip_norm, in a new "
            "workdir.\nTo find the line that computes the first NaN, run the same command with "
            "JAX_DEBUG_NANS=1, or in Python enable jax_debug_nans. To step through that line, add "
            "JAX_DISABLE_JIT=1 or use jax.disable_jit()."
        )


def _monitored(scores: dict[str, Any], name: str) -> float:
    """Returns the named validation score, with a sign such that higher is better.

    The negated loss is returned if the name is "loss" or a built-in score is undefined. A user's
    metric may have any scale, so where it is undefined it ranks below every value.
    """
    if METRICS.is_custom(name) and scores.get(name) is None:
        return -math.inf
    defined = name != "loss" and scores.get(name) is not None
    return scores[name] if defined else -scores["loss"]
