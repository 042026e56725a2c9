"""Imported into a run, it presses Ctrl-C after the first step, and lists the steps in `steps.txt`.

The signal goes to the whole process group, as from a terminal, so start the run in a new session.
The last step of a phase is not listed.
"""

import os
import signal

from sleepjax.training.stopping import StopRequests

_requested = StopRequests.requested


def requested(self, step):
    is_first = not os.path.exists("steps.txt")
    with open("steps.txt", "a") as file:
        print(step, file=file)
    if is_first:
        os.killpg(os.getpgrp(), signal.SIGINT)
    return _requested(self, step)


StopRequests.requested = requested
