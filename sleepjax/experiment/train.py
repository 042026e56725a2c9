"""The public functions that train. Each checks a config, then calls `crossvalidation.py`."""

from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

from sleepjax.config.parsed import parse_config
from sleepjax.core.files import PathLike
from sleepjax.experiment.checks.before_training import check_fits_memory, check_run
from sleepjax.experiment.checks.parts import custom_code
from sleepjax.experiment.crossvalidation import load_run, run_cross_validation
from sleepjax.experiment.parallel.request import JobRequest
from sleepjax.experiment.planning import forecast
from sleepjax.runtime import hosts
from sleepjax.training.data.in_memory import TrainingData


def cross_validate(
    config: ConfigDict,
    workdir: PathLike | None = None,
    folds: Sequence[int] | None = None,
    *,
    jobs: int | None = None,
    imports: Sequence[str] = (),
) -> dict[str, Any]:
    """Trains and tests a model by subject-wise cross-validation, and writes a report.

    Call it again to resume. Finished folds are skipped, and calls for different folds add up to one
    run. If the code, the data or the starting weights have changed in a way that affects the
    results, a named `workdir` raises an error that lists the changes. Without a `workdir`, a new
    run begins in a new folder.

    Args:
        config: A config from `load_config` or `base_config`.
        workdir: The run's folder, on a disk or in a bucket. By default, a folder under `runs/`.
        folds: The numbers of the folds to run. By default, all folds are run.
        jobs: The number of folds to train in parallel. By default there is one job for each TPU
            chip or GPU, or else for each CPU core, as far as memory allows. With 1, each batch is
            split among all devices.
        imports: The modules that register your own parts, such as a loss. On a CPU, each job is a
            process that must import them. Without them, the folds are trained one at a time.

    Returns:
        The contents of `results.json`, with the scores of each fold under `folds` and the scores
        over all test epochs under `pooled`.

    Example:
        >>> results = sleepjax.cross_validate(config, workdir)
        >>> results["complete"], results["pooled"]["stage"]["epochs"]
        (True, 336)
    """
    opened = check_run(parse_config(config), workdir)
    check_fits_memory(opened.settings)
    request = JobRequest(jobs, imports, custom_code(opened.parsed))
    log_time = forecast.announce(opened, folds)
    return run_cross_validation(opened, folds, request, before_training=log_time)


def prepare_run(
    config: ConfigDict, workdir: PathLike | None = None, folds: Sequence[int] | None = None
) -> None:
    """Downloads and builds a run's dataset and sets up its workdir, without training.

    Call it on a machine with network access, before you train on nodes that have none.

    Args:
        config: A config from `load_config` or `base_config`.
        workdir: The run's folder. By default, a folder under `runs/`.
        folds: The numbers of the folds that will be run. By default, all folds.

    Example:
        >>> sleepjax.prepare_run(config, workdir)
    """
    opened = check_run(parse_config(config), workdir)
    with hosts.first_host_first():
        forecast.log_download(opened.settings.data, opened.settings.signal)
    claimed, run = load_run(opened, TrainingData(), folds)
    if hosts.is_first_host():
        claimed.store_numbers(run.code_parts)
