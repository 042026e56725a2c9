"""The main path of a run: load the data, split it, train each fold, and gather the results."""

from collections.abc import Callable, Sequence
from typing import Any

from sleepjax.core.errors import SleepjaxError, listing, plural, warn
from sleepjax.core.files import wait_for_file
from sleepjax.core.logs import logger
from sleepjax.datasets.dataset import removed_by_limit
from sleepjax.experiment import claiming, results
from sleepjax.experiment.checks.before_training import check_new_run
from sleepjax.experiment.fold import pretrain, train_fold
from sleepjax.experiment.parallel.jobs import Job
from sleepjax.experiment.parallel.loop import raise_if_failed, run_folds, start_jobs
from sleepjax.experiment.parallel.request import JobRequest
from sleepjax.experiment.parallel.runner import FoldRunner, PendingFold
from sleepjax.experiment.run import Run
from sleepjax.experiment.workdir import Workdir
from sleepjax.runtime import hosts
from sleepjax.training.data.in_memory import TrainingData

# Called with the jobs and the unfinished folds, just before training begins.
BeforeTraining = Callable[[Sequence[Job], Sequence[PendingFold]], None]


def run_cross_validation(
    opened: Workdir,
    folds: Sequence[int] | None,
    request: JobRequest,
    before_training: BeforeTraining,
) -> dict[str, Any]:
    """Trains and tests the unfinished folds of a run, and returns the contents of `results.json`.

    Args:
        opened: The validated config and the run's folder, from `check_run`.
        folds: The numbers of the folds to run, or None for all.
        request: How many folds to train in parallel.
        before_training: A function that is called with the workers and the unfinished folds just
            before training starts. `cross_validate` uses it to print the estimated training time.
    """
    data = TrainingData()
    workdir, run = load_run(opened, data, folds)
    pending = unfinished_folds(workdir, run)
    runner = FoldRunner(data, loaded=(workdir, run))
    # All hosts must gather equally often, and the others may see the first host's files late.
    left = {each.fold for each in pending}
    for fold in sorted(set(run.folds) - left):
        hosts.log_on_first_host(f"Fold {fold} is finished already.")

    def update_results(ended: PendingFold, error: SleepjaxError | None) -> None:
        raise_if_failed(ended, error)
        left.remove(ended.fold)
        if left:
            _gather(workdir, run)

    with start_jobs(request, pending, runner, run.host_bytes) as jobs:
        before_training(jobs, pending)
        with claiming.storing_numbers([(workdir, run.code_parts)]):
            if len(jobs) > 1:
                pretrain(workdir, run, pending[0].fold)
            run_folds(jobs, train_fold, pending, update_results)
    gathered = _gather(workdir, run)
    hosts.log_on_first_host(f"Results are in {workdir.folder}; open report.html.")
    return gathered


def load_run(
    opened: Workdir, data: TrainingData, folds: Sequence[int] | None
) -> tuple[Workdir, Run]:
    """Loads a run's data, splits it into folds, and records the run in its output folder.

    Returns:
        The folder and the loaded run. If the user named no folder, the returned folder may differ
        from `opened`, since only the loaded data shows whether an earlier run can be resumed.
    """
    with hosts.first_host_first():
        run = Run(opened.settings, data, folds)
        run.load_init_weights()
        workdir = claiming.workdir_for(opened, run)
        if not hosts.is_first_host() and not wait_for_file(workdir.folder / "config.json"):
            raise SleepjaxError(
                f"This host does not see the first host's {workdir.folder}. Name a --workdir that "
                "all hosts share, such as a bucket."
            )
        check_new_run(workdir, run, opened.parsed.choices.replaced)
        will_train = hosts.is_first_host() and not all(map(workdir.is_finished, run.folds))
        workdir.claim(run.identity, will_train)
    _describe(workdir, run)
    return workdir, run


def unfinished_folds(workdir: Workdir, run: Run) -> list[PendingFold]:
    """Returns the requested folds that are not finished yet. Every host must call this."""
    left = [fold for fold in run.folds if not hosts.on_any_host(workdir.is_finished(fold))]
    return [PendingFold(workdir, fold) for fold in left]


def _describe(workdir: Workdir, run: Run) -> None:
    """Logs the datasets and the model of a run, and anything unusual about its setup."""
    settings, info = run.settings, run.dataset.info
    if run.card.raw_arrays:
        warn(
            "The arrays are used as they are, unless you set data.preprocess_arrays=true. When "
            "this model scores a recording, it applies the preprocessing in config.signal."
        )
    if not hosts.is_first_host():
        return
    if run.fold_count != settings.cv.folds and settings.cv.split != "cohort":
        logger.info("The data comes already split, so there is one fold.")
    if settings.init_from and settings.phases.strip() != "train":
        logger.info(f"Pretraining is skipped, since the run starts from {settings.init_from}.")
    for name, cohort in (info.cohorts or {info.name: info}).items():
        channels = listing([given.derivation for given in cohort.inputs])
        logger.info(
            f"{name}: {plural(cohort.recordings, 'recording')} of "
            f"{plural(cohort.subjects, 'subject')} (from {cohort.subjects_from}), "
            f"channels {channels}."
        )
    if settings.signal.limit_uv:
        logger.info(removed_by_limit(run.dataset, settings)["note"])
    logger.info(f"{settings.model.name}: {run.parameters:,} parameters, into {workdir.folder}")


def _gather(workdir: Workdir, run: Run) -> dict[str, Any]:
    with hosts.independent_work():
        return results.gather(workdir, run.dataset, run.fold_count, write=hosts.is_first_host())
