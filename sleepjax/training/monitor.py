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


class _Log:
    """TensorBoard events, written at once: a writer's thread could not report a full disk."""

    def __init__(self, folder: epath.Path, step: int) -> None:
        from tensorboardX.event_file_writer import EventsWriter

        folder.mkdir(parents=True, exist_ok=True)
        self._events = EventsWriter(str(folder / "events"))
        # This makes TensorBoard forget what an interrupted run logged after its checkpoint.
        self._write(step + 1, session_log={"status": "START"})

    def scalars(self, values: dict[str, float], step: int) -> None:
        named = [{"tag": name, "simple_value": value} for name, value in values.items()]
        self._write(step, summary={"value": named})

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._events.close()

    def _write(self, step: int, **content: Any) -> None:
        from tensorboardX.proto.event_pb2 import Event

        self._events.write_event(Event(wall_time=time.time(), step=step, **content))
        self._events.flush()


class Monitor:
    def __init__(self, title: str, logs: epath.Path, step: int, total: int, repeats: int) -> None:
        """`repeats` is how many folds still have to go through this phase."""
        self._title, self._total, self._repeats = title, total, repeats
        self._speaks, self._first_step, self._started = is_first_host(), step, time.monotonic()
        self._writer = _Log(logs, step) if self._speaks else None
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
            logged = {name: v for name, v in entry.items() if name not in ("pass", "step")}
            self._writer.scalars(logged, entry["step"])

    def close(self) -> None:
        self._bar.close()
        if self._writer:
            self._writer.close()
