"""Measurements for the tests of `benchmarks.device`, which misbehave in known ways."""

import os
import subprocess
import time
from pathlib import Path

from benchmarks.contender import Contender
from benchmarks.device.measurement import Unavailable


def answer():
    print("This line must not be taken for the reply.")
    return {"answer": 42}


def crash():
    os.abort()


def lack():
    raise Unavailable("It needs a quantum computer.")


def hang(pid_file):
    child = subprocess.Popen(["sleep", "600"])
    Path(pid_file).write_text(str(child.pid))
    child.wait()


def run_out_of_memory_once(mark):
    if not os.path.exists(mark):
        Path(mark).touch()
        raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    return {}


def note_calls(log, name, preparing_s):
    def call():
        with open(log, "a") as file:
            file.write(name)
        time.sleep(0.01)

    time.sleep(preparing_s)
    return Contender({"train": call}, lambda: 0, {"epochs": 1})
