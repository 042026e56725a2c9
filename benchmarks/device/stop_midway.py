"""Imported into a run, it sends the run SIGTERM in the middle of its second pass."""

import signal

from sleepjax.training.schedule import Schedule

_learning_rate = Schedule.learning_rate


def _learning_rate_and_signal(self: Schedule, step: int, plateaus: int) -> float:
    if step == self.steps_per_pass * 3 // 2:
        signal.raise_signal(signal.SIGTERM)
    return _learning_rate(self, step, plateaus)


Schedule.learning_rate = _learning_rate_and_signal
