"""The `sweep` function, which checks every point of a grid, trains them and writes the table."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import jax
from etils import epath
from ml_collections import ConfigDict

from sleepjax.config.choices import choices_in
from sleepjax.config.fields import override_all
from sleepjax.config.loading import swap_model
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core.errors import Diverged, SleepjaxError, check_choice, listing, plural
from sleepjax.core.files import PathLike, as_path, check_bucket, locked, write_json
from sleepjax.core.logs import logger
from sleepjax.core.output.figures import write_figures
from sleepjax.core.output.folder import Outputs
from sleepjax.experiment import claiming, results
from sleepjax.experiment.checks.before_training import check_fits_memory, check_new_run, check_run
from sleepjax.experiment.checks.parts import custom_code
from sleepjax.experiment.fold import train_fold
from sleepjax.experiment.parallel.loop import run_folds, start_jobs
from sleepjax.experiment.parallel.request import JobRequest
from sleepjax.experiment.parallel.runner import FoldRunner, PendingFold
from sleepjax.experiment.planning import forecast
from sleepjax.experiment.run import Run
from sleepjax.experiment.sweep import failures
from sleepjax.experiment.sweep.effects import check_effects
from sleepjax.experiment.sweep.grid import Point, points_of
from sleepjax.experiment.sweep.table import LoadedPoint, tabulate
from sleepjax.experiment.workdir import Workdir
from sleepjax.report.table import file_names, table_files
from sleepjax.training.data.in_memory import TrainingData

_MOST_SEEDS = 1000
_STEM, _SUMMARY = "sweep", "sweep.json"


def sweep(
    config: ConfigDict | Sequence[ConfigDict],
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
    baseline: str = "",
) -> dict[str, Any]:
    """Cross-validates a grid of config values, and writes a results table as HTML, CSV and LaTeX.

    Each combination of values is called a point. Every point is checked before any is trained. If
    training diverges for a point, the table reports that. Call the function again to resume.

    Args:
        config: The config that the points share. If there are several, each is varied alike.
        vary: The values to try for each config field, by dotted name. A key such as "a+b" sets both
            fields to the same value. The dictionary may be empty.
        workdir: The folder for the tables, `figures/`, and a workdir of each point and seed.
        seeds: The number of seeds, counted up from `config.seed`. All use the same folds.
        one_at_a_time: Whether to train the unchanged config and each single change, instead of
            every combination.
        folds: The numbers of the folds to run. By default, all folds are run.
        part: `(i, n)` trains only the i-th of n shares of the work, counted from 0, as a task of a
            Slurm array does.
        prepare_only: Whether to only check the grid and build its datasets, without training.
        jobs: The number of folds to train in parallel, as in `cross_validate`.
        imports: The modules that register your own parts, as in `cross_validate`.
        baseline: The name of the point that the others are tested against. By default, the first.

    Returns:
        The contents of `sweep.json`, with `notes` and `rows`. There is a row for each point and
        each output of the model, such as "stage".

    Example:
        >>> found = sleepjax.sweep(config, {"model.width": [8, 16]}, "swept", prepare_only=True)
        >>> [(row["point"], row["status"]) for row in found["rows"]]
        [('model.width=8', 'not finished'), ('model.width=16', 'not finished')]
    """
    folder = as_path(workdir)
    _check_arguments(folder, seeds, part)
    configs = [config] if isinstance(config, ConfigDict) else list(config)
    bases = _named_configs(configs)
    points = points_of(vary, one_at_a_time)
    if len(bases) > 1:
        points = [point.in_config(name) for name in bases for point in points]
    check_choice("--baseline", baseline or points[0].name, [point.name for point in points])

    workdirs: dict[str, list[Workdir]] = {}  # By the name of a point, one for each seed.
    for point in points:
        with point.named_in_errors():
            base = bases[point.config]
            workdirs[point.name] = [_workdir_of(base, point, i, folder) for i in range(seeds)]
            if not prepare_only:
                check_fits_memory(workdirs[point.name][0].settings)
    firsts = {name: of_seeds[0] for name, of_seeds in workdirs.items()}
    # If any point needs the user's own code, every worker process must be able to import it.
    request = JobRequest(jobs, imports, max(custom_code(each.parsed) for each in firsts.values()))
    choices = {name: choices_in(each) for name, each in zip(bases, configs, strict=True)}
    must_matter = check_effects(points, firsts, choices)

    forecast.log_devices()
    checked = [_check(point, workdirs[point.name], folds, must_matter) for point in points]
    if not (folder / _SUMMARY).exists():
        write_json(folder / _SUMMARY, {"rows": []})
    for each in checked:
        for opened in each.workdirs:
            opened.claim(each.run.identity, will_train=True)

    to_train = [] if prepare_only else _pending_folds(checked)[part[0] :: part[1]]
    to_train = [pending for pending in to_train if not pending.workdir.is_finished(pending.fold)]
    logger.info(
        f"{plural(len(points), 'point')} and {plural(seeds, 'seed')}: "
        f"{plural(len(to_train), 'fold')} to train, into {folder}"
    )
    failed = _train(checked, to_train, request)
    table = _publish(folder, checked, baseline)
    logger.info(f"The table is in {folder}; open sweep.html.")
    if failed:
        raise SleepjaxError(f"Not trained, for the reasons above: {listing(failed)}.")
    return table


def _check_arguments(folder: epath.Path, seeds: int, part: tuple[int, int]) -> None:
    if seeds > _MOST_SEEDS:
        raise SleepjaxError(
            f"--seeds is {seeds:,}, which counts the runs. Give at most {_MOST_SEEDS}."
        )
    if seeds < 1 or not 0 <= part[0] < part[1]:
        raise SleepjaxError("Give --seeds of 1 or more, and a --part from 0/N to (N-1)/N.")
    if jax.process_count() > 1:
        raise SleepjaxError("A sweep runs on single hosts. Give each its own --part.")
    check_bucket(folder)
    if (folder / "config.json").exists():
        raise SleepjaxError(f"{folder} is the workdir of one run. Choose a new --workdir.")
    has_tables = any((folder / name).exists() for name in file_names(_STEM))
    if has_tables and not (folder / _SUMMARY).exists():
        raise SleepjaxError(f"{folder} contains other results. Choose a new --workdir.")


def _named_configs(configs: list[ConfigDict]) -> dict[str, ConfigDict]:
    """Returns copies of a sweep's configs by name, with a common seed for splitting into folds.

    A config that sets no `cv.seed` gets the seed of the first config. If there is only one config,
    its key is "".
    """
    named: dict[str, ConfigDict] = {}
    if not configs:
        raise SleepjaxError("A sweep needs a config. Give one or more.")
    for config in map(copy.deepcopy, configs):
        if config.cv.seed < 0:
            config.cv.seed = configs[0].seed
        if (name := config.name if len(configs) > 1 else "") in named:
            raise SleepjaxError(f'Two configs are named "{name}". Rename one, or its file.')
        named[name] = config
    return named


def _workdir_of(base: ConfigDict, point: Point, number: int, folder: epath.Path) -> Workdir:
    """Returns the folder and the validated config of one training run in a hyperparameter sweep.

    Args:
        base: The config that the sweep varies.
        point: The values of the varied config fields for this run.
        number: The number to add to the config's random seed.
        folder: The folder of the whole sweep.
    """
    config = copy.deepcopy(base)
    if point.fields.get("model.name", base.model.name) != base.model.name:
        swap_model(config, point.fields["model.name"])
    override_all(config, point.fields)
    config.seed += number
    has_test_set = config.cv.folds > 1 or config.cv.test_fraction or config.cv.split == "cohort"
    if not has_test_set and config.data.name != "npy":
        raise SleepjaxError("With one fold, there are no test subjects. Set cv.folds to 2 or more.")
    path = folder / point.folder / f"seed_{config.seed}"
    # No field counts as set by the user here, since `check_effects` checks them across all points.
    return check_run(ParsedConfig.of(config), path, with_network=number == 0)


def _check(
    point: Point, workdirs: list[Workdir], folds: Sequence[int] | None, chosen: list[str]
) -> LoadedPoint:
    """Loads the data of a sweep configuration, and raises an error if its runs cannot be trained.

    Args:
        point: The values of the varied config fields.
        workdirs: The folder and config of the run for each random seed.
        folds: The numbers of the folds to run, or None for all.
        chosen: The config fields that cause an error if they have no effect on this data.
    """
    logger.info(f"Checking {point.name}")
    with point.named_in_errors():
        settings = workdirs[0].settings
        forecast.log_download(settings.data, settings.signal)
        run = Run(settings, TrainingData(), folds)
        run.load_init_weights()
        check_new_run(workdirs[0], run, chosen)
        for workdir in workdirs:
            claiming.workdir_for(workdir, run)
    return LoadedPoint(point, workdirs, run)


def _pending_folds(checked: list[LoadedPoint]) -> list[PendingFold]:
    return [
        PendingFold(workdir, fold, f"{each.point.name}, seed {workdir.config['seed']}: ")
        for each in checked
        for workdir in each.workdirs
        for fold in each.run.folds
    ]


def _train(
    checked: list[LoadedPoint], to_train: list[PendingFold], request: JobRequest
) -> list[str]:
    """Trains the given folds of a sweep, and returns the names of the runs that raised an error.

    A run whose only error was a diverging loss is not listed, since divergence is a valid result.
    """
    failed = []

    def record_failure(pending: PendingFold, error: SleepjaxError | None) -> None:
        if error:
            logger.error(f"{pending.title}{error}")
            failures.save(pending.workdir, pending.fold, error)
            if not isinstance(error, Diverged):
                failed.append(pending.title.removesuffix(": "))
            # The tracebacks would keep this run's data and weights in memory during the next fold.
            error.__traceback__ = error.__cause__ = error.__context__ = None

    data_bytes = max(each.run.host_bytes for each in checked)
    records = [(opened, run.identity.parts) for _, workdirs, run in checked for opened in workdirs]
    with (
        start_jobs(request, to_train, FoldRunner(TrainingData()), data_bytes) as jobs,
        claiming.storing_numbers(records),
    ):
        for pending in to_train:
            failures.forget(pending.workdir, pending.fold)
        run_folds(jobs, train_fold, to_train, record_failure)
    return list(dict.fromkeys(failed))


def _publish(folder: epath.Path, checked: list[LoadedPoint], baseline: str) -> dict[str, Any]:
    """Writes a sweep's table of results into `folder`, and returns the contents of `sweep.json`.

    The table includes the results that other processes have stored for the same sweep.
    """
    with locked(folder / ".lock"):
        for each in checked:
            for workdir in each.workdirs:
                if any(map(workdir.is_finished, each.run.folds)):
                    results.gather(workdir, each.run.dataset, each.run.fold_count, write=True)
        table = tabulate(checked, baseline)
        runs = [workdir.folder for each in checked for workdir in each.workdirs]
        texts, figures = table_files(_STEM, "point", table)
        Outputs(folder, "sweep", overwrite=True).write(texts, {"runs": runs})
        write_json(folder / _SUMMARY, table)
        write_figures(folder, "sweep", figures)
    return table
