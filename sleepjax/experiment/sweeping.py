"""Runs a grid of configs over several seeds, on the same folds."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
from etils import epath
from ml_collections import ConfigDict

from sleepjax.core.config import override
from sleepjax.core.errors import SleepjaxError, listing, say
from sleepjax.core.files import PathLike, as_path, check_bucket, locked, write_json, write_text
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import Dataset
from sleepjax.datasets.in_memory import TrainingData
from sleepjax.datasets.prepare import prepare
from sleepjax.experiment import forecast, results, sweep_table
from sleepjax.experiment.folding import FoldTrainer
from sleepjax.experiment.grid import Point, points_of
from sleepjax.experiment.jobs import AnyPool, check_jobs, count_jobs, pool_that_fits
from sleepjax.experiment.outputs import write_all
from sleepjax.experiment.run import Run
from sleepjax.experiment.tasks import Task
from sleepjax.experiment.workdir import Identity, Workdir
from sleepjax.report.sweep import FORMATS
from sleepjax.training.progress import DIVERGED

_SUMMARY = "sweep.json"


@dataclasses.dataclass(frozen=True)
class _Checked:
    """A point that can be trained, with a workdir for each seed."""

    point: Point
    places: list[Workdir]
    dataset: Dataset
    identity: Identity
    folds: list[int]
    fold_count: int
    data_bytes: int


def sweep(
    config: ConfigDict,
    vary: Mapping[str, Sequence[Any]],
    workdir: PathLike,
    *,
    seeds: int = 1,
    one_at_a_time: bool = False,
    folds: Sequence[int] | None = None,
    part: tuple[int, int] = (0, 1),
    prepare_only: bool = False,
    jobs: int | None = None,
    imports: Sequence[str] = (),
) -> dict[str, Any]:
    """Cross-validates every point of a grid, and writes one page, CSV and LaTeX table.

    Every point is checked before any is trained. One that diverges is a row that says so. Calling
    it again resumes.

    Args:
        config: What the points share.
        vary: The values of each field. Fields that are joined by "+" take each value together.
        workdir: Gets the tables, and a workdir for each point and seed.
        seeds: How many, counted up from `config.seed`. The folds are those of the first.
        one_at_a_time: In place of every combination, the config as it is and each single change.
        folds: As for `cross_validate`.
        part: (I, N) trains only the I-th of N shares, counted from 0, as in a Slurm array.
        prepare_only: Checks the grid and builds its datasets, but does not train.
        jobs: As for `cross_validate`.
        imports: As for `cross_validate`.

    Returns:
        `rows`, one for each point and head, and `notes`. Differences are from the first point.

    Example:
        >>> found = sleepjax.sweep(config, {"model.width": [8, 16]}, "swept", prepare_only=True)
        >>> [(row["point"], row["status"]) for row in found["rows"]]
        [('model.width=8', 'not finished'), ('model.width=16', 'not finished')]
    """
    folder = as_path(workdir)
    _check_arguments(folder, seeds, part)
    points, begun = points_of(vary, one_at_a_time), []
    for point in points:
        with _naming(point):
            begun.append([_begin(config, point, number, folder) for number in range(seeds)])
            check_jobs(jobs, begun[-1][0].config["model"]["name"], imports)
    forecast.say_devices()
    # The hardest to put into another process decides for all.
    names = {places[0].config["model"]["name"] for places in begun}
    model = min(names, key=lambda name: count_jobs(jobs, 2, 0, name, imports))
    checked = [_check(*each, folds) for each in zip(points, begun, strict=True)]
    if not (folder / _SUMMARY).exists():
        write_json(folder / _SUMMARY, {"rows": []})
    for each in checked:
        for place in each.places:
            place.claim(each.identity, will_train=True)

    tasks = [] if prepare_only else _tasks(checked)[part[0] :: part[1]]
    tasks = [task for task in tasks if not task.place.is_finished(task.fold)]
    say(f"{len(points)} points and {seeds} seeds: {len(tasks)} folds to train, into {folder}")
    data_bytes = max(each.data_bytes for each in checked)
    samples = [] if jobs else _one_of_each_point(tasks)
    count_for = functools.partial(count_jobs, jobs, len(tasks), model=model, imports=imports)
    data = TrainingData()
    with pool_that_fits(count_for, data_bytes, samples, imports, data) as pool:
        failed = _train(tasks, pool, data)
    table = _publish(folder, checked)
    say(f"The table is in {folder}; open sweep.html.")
    if failed:
        raise SleepjaxError(f"Not trained, for the reasons above: {listing(failed)}.")
    return table


def _check_arguments(folder: epath.Path, seeds: int, part: tuple[int, int]) -> None:
    if seeds < 1 or not 0 <= part[0] < part[1]:
        raise SleepjaxError("Give --seeds of 1 or more, and a --part from 0/N to (N-1)/N.")
    if jax.process_count() > 1:
        raise SleepjaxError("A sweep runs on single hosts. Give each its own --part.")
    check_bucket(folder)
    if (folder / "config.json").exists():
        raise SleepjaxError(f"{folder} is the workdir of one run. Choose a new --workdir.")
    if not (folder / _SUMMARY).exists() and any((folder / name).exists() for name in FORMATS):
        raise SleepjaxError(f"{folder} holds other results. Choose a new --workdir.")


@contextlib.contextmanager
def _naming(point: Point) -> Iterator[None]:
    try:
        yield
    except SleepjaxError as error:
        raise SleepjaxError(f"Nothing was trained. At {point.name}: {error}") from error


def _begin(base: ConfigDict, point: Point, number: int, folder: epath.Path) -> Workdir:
    config = copy.deepcopy(base)
    if config.cv.seed < 0:
        config.cv.seed = base.seed
    for key, value in point.fields.items():
        override(config, key, value)
    config.seed += number
    if config.cv.folds < 2 and config.data.name != "npy":
        raise SleepjaxError("With one fold, nobody is tested. Set cv.folds to 2 or more.")
    return forecast.begin(config, folder / point.folder / f"seed_{config.seed}", number == 0)[0]


def _check(point: Point, places: list[Workdir], folds: Sequence[int] | None) -> _Checked:
    say(f"Checking {point.name}")
    with _naming(point):
        settings = Settings.of(places[0].config)
        forecast.say_download(settings.data, settings.signal)
        run = Run(settings, prepare, folds)
        run.load_start()
    data_bytes = run.trainer.host_bytes
    return _Checked(point, places, run.dataset, run.identity, run.folds, run.fold_count, data_bytes)


def _tasks(checked: list[_Checked]) -> list[Task]:
    return [
        Task(place, fold, f"{each.point.name}, seed {place.config['seed']}: ")
        for each in checked
        for place in each.places
        for fold in each.folds
    ]


def _one_of_each_point(tasks: list[Task]) -> list[Task]:
    return list({task.place.folder.parent: task for task in tasks}.values())


def _one_by_one(tasks: list[Task], data: TrainingData) -> Iterator[tuple[Task, str | None]]:
    trainer, failed = FoldTrainer(data), []
    for task in tasks:
        if task.place in failed:
            continue
        say(f"{task.title}fold {task.fold}")
        try:
            trainer.train(**task.order())
        except SleepjaxError as error:
            failed.append(task.place)
            yield task, str(error)
        else:
            yield task, None


def _train(tasks: list[Task], pool: AnyPool | None, data: TrainingData) -> list[str]:
    """Gives the runs that failed for another reason than that they diverged."""
    failed = []
    for task in tasks:
        sweep_table.failure_file(task.place, task.fold).unlink(missing_ok=True)
    ended: Any = pool.train(tasks) if pool else _one_by_one(tasks, data)
    with contextlib.closing(ended):
        for task, failure in ended:
            if failure:
                say(f"{task.title}{failure}")
                write_text(sweep_table.failure_file(task.place, task.fold), failure)
                if DIVERGED not in failure:
                    failed.append(task.title.removesuffix(": "))
    return list(dict.fromkeys(failed))


def _publish(folder: epath.Path, checked: list[_Checked]) -> dict[str, Any]:
    """Of all that is finished by now, whichever process trained it."""
    with locked(folder / ".lock"):
        for each in checked:
            for place in each.places:
                if any(map(place.is_finished, each.folds)):
                    results.gather(place, each.dataset, each.fold_count, write=True)
        table = sweep_table.tabulate([(each.point, each.places, each.folds) for each in checked])
        write_all(folder, {name: render(table) for name, render in FORMATS.items()})
        write_json(folder / _SUMMARY, table)
    return table
