"""Runs a config's folds into a workdir."""

import contextlib
from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

from sleepjax.core.errors import SleepjaxError, listing, say, warn
from sleepjax.core.files import PathLike, appears, locked
from sleepjax.core.settings import Settings
from sleepjax.datasets.in_memory import TrainingData
from sleepjax.datasets.outline import outline
from sleepjax.datasets.selection import cohort_of
from sleepjax.experiment import forecast, results
from sleepjax.experiment.folding import train_fold
from sleepjax.experiment.jobs import AnyPool, check_jobs, count_jobs, pool_that_fits
from sleepjax.experiment.run import Run
from sleepjax.experiment.tasks import Task
from sleepjax.experiment.workdir import Workdir
from sleepjax.runtime import hosts
from sleepjax.training.timing import Estimate


def cross_validate(
    config: ConfigDict,
    workdir: PathLike | None = None,
    folds: Sequence[int] | None = None,
    *,
    jobs: int | None = None,
    imports: Sequence[str] = (),
) -> dict[str, Any]:
    """Trains and tests a config's folds, by subject, and returns what `results.json` holds.

    Calling it again resumes. Finished folds are left alone, and calls for different folds add up.

    Args:
        config: From `load_config` or `base_config`.
        workdir: The run's folder, on a disk or in a bucket. By default one under `runs/`.
        folds: The folds to run; by default all.
        jobs: The folds to train side by side. By default one for each chip or GPU, or else for
            each core, as far as memory allows. With 1, all devices share each batch.
        imports: The modules that register a model of your own. On a CPU each job is a process,
            which must import them. Without them, such a model's folds are trained one by one.

    Example:
        >>> results = sleepjax.cross_validate(config, workdir)
        >>> results["complete"], results["pooled"]["stage"]["epochs"]
        (True, 336)
    """
    place, settings = forecast.begin(config, workdir)
    check_jobs(jobs, settings.model.name, imports)
    forecast.say_devices()
    with hosts.first_host_first():
        size = forecast.say_download(settings.data, settings.signal)
    downloads = hosts.on_any_host(size > 0)
    if downloads:
        forecast.say_time_by_outline(place, settings, outline, folds)
    data = TrainingData()
    run = _open_run(place, settings, data, folds)

    tasks = [Task(place, fold) for fold in run.folds if not place.is_finished(fold)]

    def count_for(job_bytes: float) -> int:
        return count_jobs(jobs, len(tasks), job_bytes, settings.model.name, imports)

    with pool_that_fits(count_for, run.trainer.host_bytes, tasks, imports, data) as pool:
        if pool:
            _train_side_by_side(place, run, tasks, pool)
        else:
            if not downloads:
                forecast.say_time(place, run)
            _train_one_by_one(place, run)
    found = _gather(place, run)
    hosts.say_once(f"Results are in {place.folder}; open report.html.")
    return found


def prepare_run(
    config: ConfigDict, workdir: PathLike | None = None, folds: Sequence[int] | None = None
) -> None:
    """All of `cross_validate` short of training: it downloads, builds and claims the workdir.

    Run it where there is a network, before a job on nodes that have none.

    Example:
        >>> sleepjax.prepare_run(config, workdir)
    """
    place, settings = forecast.begin(config, workdir)
    with hosts.first_host_first():
        forecast.say_download(settings.data, settings.signal)
    _open_run(place, settings, TrainingData(), folds)


def _open_run(
    place: Workdir, settings: Settings, data: TrainingData, folds: Sequence[int] | None
) -> Run:
    with hosts.first_host_first():
        if not hosts.is_first_host() and not appears(place.folder / "config.json"):
            raise SleepjaxError(
                f"This host does not see the first host's {place.folder}. Name a --workdir that "
                "all hosts share, such as a bucket."
            )
        run = Run(settings, data, folds)
        run.load_start()
        will_train = hosts.is_first_host() and not all(map(place.is_finished, run.folds))
        place.claim(run.identity, will_train)
    info = run.dataset.info
    if cohort_of(settings.data).preprocessed:
        warn("The arrays are used as they are. Scoring will preprocess by config.signal.")
    if run.fold_count != settings.cv.folds:
        hosts.say_once("The data comes already split, so there is one fold.")
    if settings.init_from and settings.phases.strip() != "train":
        hosts.say_once(f"Pretraining is skipped, since the run starts from {settings.init_from}.")
    hosts.say_once(
        f"{info.name}: {info.recordings} recordings of {info.subjects} subjects (from "
        f"{info.subjects_from}), channels {listing([given.derivation for given in info.inputs])}.\n"
        f"{settings.model.name}: {run.parameters:,} parameters, into {place.folder}"
    )
    return run


def _train_one_by_one(place: Workdir, run: Run) -> None:
    for fold in run.folds:
        train_fold(place, run, fold)
        if fold != run.folds[-1]:
            _gather(place, run)


def _train_side_by_side(place: Workdir, run: Run, tasks: list[Task], pool: AnyPool) -> None:
    say(f"{pool.count} folds train side by side. --jobs=1 trains one at a time.")
    estimate = Estimate(**pool.time(tasks[0])["estimate"])
    forecast.say_estimate(place, estimate, len(tasks), pool.count)
    first = tasks[0].fold
    folder = place.fold_dir(first)
    with locked(folder / ".lock", f"training fold {first}"), forecast.explaining_device_errors():
        run.pretrain(first, folder)
    with contextlib.closing(pool.train(tasks)) as ended:
        for done, (_, failure) in enumerate(ended, 1):
            if failure:
                raise SleepjaxError(failure)
            if done < len(tasks):
                _gather(place, run)


def _gather(place: Workdir, run: Run) -> dict[str, Any]:
    with hosts.at_own_pace():
        return results.gather(place, run.dataset, run.fold_count, write=hosts.is_first_host())
