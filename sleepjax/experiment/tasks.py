"""A fold as a task, and how tasks, cores and devices are shared among jobs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sleepjax.experiment.workdir import Workdir


class Task(NamedTuple):
    place: Workdir
    fold: int
    title: str = ""  # Comes before each line that its training prints.

    def order(self) -> dict[str, Any]:
        """As the arguments of a `FoldTrainer`'s methods."""
        return {"workdir": str(self.place.folder), "config": self.place.config, "fold": self.fold}


def share_of(items: Sequence[Any], number: int, jobs: int) -> list[Any]:
    """With more jobs than items, they take turns at them."""
    mine = np.array_split(np.arange(max(jobs, len(items))), jobs)[number]
    return [items[i % len(items)] for i in mine]


def next_task(waiting: list[Task], last: Task | None, running: Sequence[Task]) -> Task:
    """Takes a fold of the run whose steps the job has compiled, or else of one that is idle."""
    busy = [task.place for task in running]
    task = min(waiting, key=lambda t: (last is None or t.place != last.place, t.place in busy))
    waiting.remove(task)
    return task
