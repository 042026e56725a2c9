"""Imported into a run, it makes each step last long enough for a test to stop the run midway."""

import time

from sleepjax.training.schedule import Schedule

# The wrapped method must not touch a device: its errors would count as a user's own.
_learning_rate = Schedule.learning_rate
Schedule.learning_rate = lambda *arguments: time.sleep(0.1) or _learning_rate(*arguments)
