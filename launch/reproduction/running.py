"""Runs the planned `sleepjax train` commands one after another, and reports on them."""

import json
import shlex
import signal
import subprocess
from collections.abc import Sequence

from launch.reproduction import table
from launch.reproduction.plan import Plan, make_plan
from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.logs import logger
from sleepjax.core.output.folder import Outputs

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_STDERR = 2


class Stopped(Exception):
    """Ends the script after Ctrl-C or SIGTERM. Its argument is the number of the signal."""


def main(argv: Sequence[str]) -> int:
    """Runs `reproduce.sh` with these arguments, and returns its exit code.

    The code is 0 if every run succeeded, 1 if a run failed, 2 for a wrong argument, and 128 plus
    the number of the signal after Ctrl-C or SIGTERM.
    """
    try:
        plan = make_plan(argv)
        if plan.dry_run:
            print("\n".join(shlex.join(run.command) for run in plan.runs))
            return 0
        ended = {"": _train, "--check": _check, "--prepare-only": _run_all}[plan.mode](plan)
    except (SleepjaxError, OSError) as error:
        logger.error(f"Error: {error}")
        return 2
    except Stopped as stop:
        logger.warning("No further run starts. Run the same command again to resume.")
        return 128 + stop.args[0]
    if failed := [run.name for run, each in zip(plan.runs, ended, strict=True) if each.returncode]:
        logger.error(f"Error: {listing(failed)} failed, for the reasons above.")
    return 1 if failed else 0


def _train(plan: Plan) -> list[subprocess.CompletedProcess[str]]:
    """Trains all runs, and then prints and saves the table of their scores."""
    outputs = Outputs(plan.root, "reproduction", overwrite=True)
    outputs.check_free(table.FILES)
    ended = _run_all(plan)
    # The folder of a failed run may contain results from other data or other code.
    outcomes = [
        table.Outcome(run) if each.returncode else table.Outcome.read(run)
        for run, each in zip(plan.runs, ended, strict=True)
    ]
    files = table.score_files(outcomes)
    print(files[table.FILES[0]], end="", flush=True)
    for name, text in files.items():
        earlier = plan.root / name
        if earlier.exists() and earlier.read_bytes() != text.encode(errors="replace"):
            outputs.keep(name, "has other contents")
    outputs.write(files, {})
    logger.info(f"The table is saved as {' and '.join(files)} in {plan.root}.")
    return ended


def _check(plan: Plan) -> list[subprocess.CompletedProcess[str]]:
    """Estimates all runs, and then prints the table of their downloads and times."""
    ended = _run_all(plan)
    estimates = [None if e.returncode else json.loads(e.stdout.splitlines()[-1]) for e in ended]
    print(table.cost_text(plan.runs, estimates), flush=True)
    return ended


def _run_all(plan: Plan) -> list[subprocess.CompletedProcess[str]]:
    ended = []
    for number, run in enumerate(plan.runs, start=1):
        logger.info(f"\nRun {number} of {len(plan.runs)}: {run.name}")
        ended.append(run_command(run.command, capture=plan.mode == "--check"))
        if (code := ended[-1].returncode) < 0:  # A killed process prints no error of its own.
            logger.error(f"Error: {run.name} was ended by signal {-code}. Did memory run out?")
    return ended


def run_command(command: Sequence[str], capture: bool) -> subprocess.CompletedProcess[str]:
    """Runs a command, and lets it save a checkpoint if Ctrl-C or SIGTERM arrives.

    Args:
        command: The words of the command.
        capture: Whether to return its standard output. Otherwise that goes to standard error,
            because the script's standard output is only the final table.

    Raises:
        Stopped: After the command has ended, if it or this process received one of those signals.
    """
    received: list[int] = []
    child: subprocess.Popen[str] | None = None

    def pass_on(number: int, _: object) -> None:
        received.append(number)
        # A terminal sends Ctrl-C to the child too, and a second one would skip the checkpoint.
        if child:
            child.terminate()

    before = {number: signal.signal(number, pass_on) for number in _STOP_SIGNALS}
    try:
        child = subprocess.Popen(command, stdout=subprocess.PIPE if capture else _STDERR, text=True)
        if received:
            child.terminate()
        printed, _ = child.communicate()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    received += [number for number in _STOP_SIGNALS if child.returncode in (-number, 128 + number)]
    if received:
        raise Stopped(received[0])
    return subprocess.CompletedProcess(command, child.returncode, printed)
