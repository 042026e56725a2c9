"""What a person sees of a phase: a bar with the time left, a line a pass, and TensorBoard logs."""

import contextlib
import sys
import time
from typing import Any

from etils import epath
from tqdm.auto import tqdm

from sleepjax.layers.basic import on_cpu
from sleepjax.training.devices import is_first_host

_TIMED_STEPS = 3


class Monitor:
    def __init__(self, title: str, logs: epath.Path, step: int, total: int, repeats: int) -> None:
        """`repeats` is how many folds still have to go through this phase."""
        from tensorboardX import SummaryWriter

        self._title, self._total, self._repeats = title, total, repeats
        self._speaks, self._first_step, self._started = is_first_host(), step, time.monotonic()
        self._writer = SummaryWriter(str(logs), purge_step=step + 1) if self._speaks else None
        self._bar = tqdm(
            desc=title,
            total=total,
            initial=step,
            unit="step",
            leave=False,
            disable=not self._speaks,
            mininterval=0.5 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30,
        )

    def say(self, message: str) -> None:
        if self._speaks:
            tqdm.write(f"{self._title}: {message}", file=sys.stderr)

    def step_done(self, step: int) -> None:
        self._bar.update()
        if step == self._first_step + 1:
            self._started = time.monotonic()  # The first step also compiles.
        elif step == self._first_step + 1 + _TIMED_STEPS and on_cpu():
            step_s = (time.monotonic() - self._started) / _TIMED_STEPS
            if (hours := step_s * self._total * self._repeats / 3600) > 2:
                self.say(
                    f"a step takes {step_s:.1f} s on this CPU, so this phase will take up to "
                    f"{hours:,.0f} hours over {self._repeats} folds. For a laptop, add :small to "
                    "the config's name, or lower train.passes."
                )

    def pass_done(self, entry: dict[str, Any], passes: int) -> None:
        shown = [
            name for name in entry if name in ("loss", "val_loss", "val_kappa") or "mae" in name
        ]
        values = ", ".join(f"{name} {entry[name]:.3f}" for name in shown)
        pace_s = (time.monotonic() - self._started) / max(entry["step"] - self._first_step, 1)
        left = tqdm.format_interval(pace_s * (self._total - entry["step"]))
        self.say(f"pass {entry['pass']}/{passes}, step {entry['step']}, {values}, {left} left")
        if self._writer:
            for name in entry.keys() - {"pass", "step"}:
                self._writer.add_scalar(name, entry[name], entry["step"])

    def close(self) -> None:
        self._bar.close()
        if self._writer:
            with contextlib.suppress(OSError):
                self._writer.close()
