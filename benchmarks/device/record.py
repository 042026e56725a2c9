"""The results of a run: as lines to print, and as a JSON file that is saved after each result."""

import contextlib
import json
from pathlib import Path
from typing import Any

from benchmarks.device.measurement import Measurement, Result
from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import write_text

_KIND = {"benchmark": "sleepjax device"}
_TASKS = {"train": "training", "infer": "inference"}


def earlier_runs(file: Path | None) -> list[dict[str, Any]]:
    """Returns the runs that the file contains. A new run is added to them."""
    if file is None or not file.exists() or (file.is_file() and not file.stat().st_size):
        return []
    with contextlib.suppress(ValueError, IsADirectoryError):
        stored = json.loads(file.read_bytes())
        if isinstance(stored, dict) and _KIND.items() <= stored.items():
            return stored["runs"]
    raise SleepjaxError(f"{file} was not written by this benchmark. Choose another --json.")


class Record:
    """Every measurement is "unfinished" until its result is added."""

    def __init__(
        self, file: Path | None, about: dict[str, Any], measurements: list[Measurement]
    ) -> None:
        self._file, self._earlier, self._about = file, earlier_runs(file), about
        self._measurements = measurements
        unfinished = {"status": "unfinished", "note": "The run ended before it."}
        self.results: dict[str, Result] = {each.name: unfinished for each in measurements}
        self._save()

    def add(self, name: str, result: Result) -> None:
        self.results[name] = result
        for each in self._measurements:
            own = self.results[each.name]
            for reference in each.references:
                if ratios := time_ratios(own, self.results[reference]):
                    own.setdefault("time_over", {})[reference] = ratios
        self._save()

    def with_status(self, status: str) -> list[str]:
        return [name for name, result in self.results.items() if result["status"] == status]

    def _save(self) -> None:
        if self._file:
            runs = [*self._earlier, self._about | {"results": self.results}]
            write_text(self._file, json.dumps(_KIND | {"runs": runs}, indent=1) + "\n")


def time_ratios(result: Result, reference: Result) -> dict[str, float]:
    """Returns the time for an epoch divided by the reference's, for each task that both have."""
    return {
        task: result[key] / result["epochs"] / (reference[key] / reference["epochs"])
        for task in _TASKS
        if (key := f"{task}_ms") in result and key in reference
    }


def in_words(name: str, result: Result) -> str:
    if result["status"] != "ok":
        return f"{name}: {result['status'].upper()}. {result['note']}"
    if "outputs_error" in result:
        return (
            f"{name}: in the {result['forms'].upper()} forms, outputs differ from the CPU's by "
            f"{result['outputs_error']:.1e}, and gradients by {result['gradients_error']:.1e}."
        )
    if "resumed_from_step" in result:
        return f"{name}: identical weights after a stop at step {result['resumed_from_step']}."
    lines = _main_job(result) if "sleep_edf_20_fold" in result else _timing(result)
    return f"{name}: " + "\n    ".join(lines)


def _main_job(result: Result) -> list[str]:
    fold, peak = result["sleep_edf_20_fold"], result["device_peak_bytes"]
    data = (
        "simulated nights" if result["data"] == "simulated" else f"the nights in {result['data']}"
    )
    on_device = f"{progress.size(peak)} on the device and " if peak else ""
    (fewest, most), (shortest, longest) = fold["passes"], fold["minutes"]
    lines = [
        f"{result['config']} trains {result['train_epochs_per_s']:,.0f} epochs/s on {data}.",
        f"It waits {result['input_wait_share']:.1%} of that time for input, and compiles for "
        f"{result['compile_s']:.0f} s.",
        f"Peak memory is {on_device}{progress.size(result['host_peak_bytes'])} on the host.",
        f"A fold of Sleep-EDF-20 would take {shortest:.1f} to {longest:.1f} minutes, for {fewest} "
        f"to {most} passes.",
    ]
    if result["config"] == "kaleep":
        lines.append(f"The paper reports {fold['paper_minutes']} minutes on an A6000.")
    return lines


def _timing(result: Result) -> list[str]:
    times = [
        f"{word} {result[key]:.1f} ms ({1000 * result['epochs'] / result[key]:,.0f} epochs/s)"
        for task, word in _TASKS.items()
        if (key := f"{task}_ms") in result
    ]
    lines = [f"{', '.join(times)}."]
    for reference, ratios in result.get("time_over", {}).items():
        each = ", ".join(f"{_TASKS[task]} {ratio:.2f}" for task, ratio in ratios.items())
        lines.append(f"Its time over that of {reference}: {each}.")
    if result.get("loops_on_host"):
        lines.append(f"XLA left {result['loops_on_host']} of the loops outside command buffers.")
    return lines
