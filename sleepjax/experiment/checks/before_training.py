"""Raises an error for the mistakes in a config that can be found before training."""

import inspect
from collections.abc import Iterable, Mapping

import jax

from sleepjax import models
from sleepjax.config.loading import load_config
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core import progress
from sleepjax.core.errors import SleepjaxError, check_choice, listing, warn
from sleepjax.core.files import PathLike, check_bucket, check_no_backslash
from sleepjax.core.heads import HEADS
from sleepjax.core.settings import ModelSettings, Phase, Settings, phase_prefix
from sleepjax.datasets.finding.visits import check_subjects_are_known
from sleepjax.evaluation.custom_metrics import check_monitored
from sleepjax.experiment.checks.networks import network_and_shape
from sleepjax.experiment.checks.parts import check_parts
from sleepjax.experiment.checks.unused_fields import FieldEffects, unused_on_this_data
from sleepjax.experiment.run import Run
from sleepjax.experiment.workdir import Workdir, open_workdir
from sleepjax.models.network import Network
from sleepjax.models.variables import abstract_variables, count_parameters
from sleepjax.runtime import machine
from sleepjax.training.losses import check_losses
from sleepjax.training.phase import lacks_branch


def check_run(parsed: ParsedConfig, path: PathLike | None, with_network: bool = True) -> Workdir:
    """Checks a config and its folder as far as is possible without the data. It writes nothing.

    Args:
        parsed: The run's config. Every field that the user has set in it must have an effect.
        path: The run's folder, or None for a folder under `runs/`.
        with_network: Whether to check the network too, which requires tracing it.

    Returns:
        The workdir, whose `settings` are the ones to train with.
    """
    if path:
        check_bucket(path)
    workdir = open_workdir(parsed, path)
    check_no_backslash(workdir.folder)
    settings = workdir.settings
    if workdir.begun:
        registered_by = str(workdir.record()["registered_by"])
        models.check_known(settings.model, workdir.folder, registered_by)
    check_parts(workdir.parsed)
    check_losses(settings)
    if with_network:
        _check_network(settings, workdir.begun)
    if not workdir.begun:  # A stored run keeps its config, even if a later release rejects it.
        parsed.reject_unused(parsed.unused_fields(FieldEffects))
    return workdir


def check_new_run(workdir: Workdir, run: Run, chosen: Iterable[str]) -> None:
    """Raises an error for mistakes in a new training run that show only once the data is loaded.

    An example is a config field that the user has set but that has no effect on this dataset.

    Args:
        workdir: The run's folder and config. If the run has begun already, nothing is checked.
        run: The run, with its data loaded.
        chosen: The dotted names of the config fields that the user has set.
    """
    if not workdir.begun:
        check_subjects_are_known(run.dataset.recordings, workdir.folder)
        for phase in run.phases:
            classes = len(phase.dataset.info.classes) if "stage" in phase.heads else 0
            check_monitored(phase.config, phase_prefix(phase.name), classes)
        workdir.parsed.reject_unused(unused_on_this_data(chosen, workdir.parsed.values, run))


def check_fits_memory(settings: Settings) -> None:
    """Raises an error if the model's weights and optimizer state exceed the machine's memory.

    Initialising such a network would not fail, but swap for hours.
    """
    network, shape = network_and_shape(settings)
    count = count_parameters(abstract_variables(network, shape)[0])
    # The weights, their best so far and Adam's moments, and on a CPU also their working copies.
    needed = 4 * count * (8 if jax.default_backend() == "cpu" else 4)
    if needed > machine.memory_bytes():
        raise SleepjaxError(
            f"The model has {count:,} parameters. Training it needs about {progress.size(needed)}, "
            f"and this machine has {progress.size(machine.memory_bytes())} of memory.\n"
            "Lower the sizes under config.model; train.accumulate would not help."
        )


def _check_size_names(model: ModelSettings) -> None:
    """Raises an error if `config.model` has hyperparameters that the named model does not accept.

    This happens when a user overrides only `model.name`, and keeps the hyperparameters of another
    model, such as its layer widths.
    """
    if model.name in models.MODELS.built_in:
        unknown = set(model.sizes) - set(load_config(model.name).model)
    else:
        try:
            inspect.signature(models.MODELS[model.name]).bind_partial(None, **model.sizes)
            return
        except TypeError:
            unknown = set(model.sizes)
    if unknown:
        raise SleepjaxError(
            f'model.name is "{model.name}", but these sizes are another model\'s: '
            f"{listing(sorted(unknown), 4)}.\nUse its own config; a sweep takes several --config."
        )


def _check_network(settings: Settings, begun: bool) -> None:
    """Raises an error if the config's network cannot be built, or lacks an output the loss needs.

    `begun` tells whether the run is being resumed. A missing output then only causes a warning.
    """
    _check_size_names(settings.model)
    network, shape = network_and_shape(settings)
    try:
        missing = _missing_head(network, shape, settings.phases_to_run())
    except (TypeError, ValueError, ZeroDivisionError, IndexError) as error:
        if models.is_custom(settings.model):
            raise  # Its author needs the traceback.
        raise SleepjaxError(
            f"The sizes under config.model do not fit each other, or epochs of {shape[0]} samples: "
            f"{str(error).splitlines()[0][:200]}\nChange the sizes or signal.rate_hz."
        ) from error
    if missing and not begun:
        raise SleepjaxError(f"{missing}\nSet that weight to 0, or give the model the head.")
    if missing:
        warn(f"{missing} The run continues without that loss, as it began.")


def _missing_head(network: Network, shape: tuple[int, int], phases: Mapping[str, Phase]) -> str:
    """Returns an error message if the loss needs an output that the network lacks, or else "".

    An output head, such as "stage", is needed if any training phase gives it a nonzero loss weight.
    `shape` is the shape `(samples, channels)` of one epoch.
    """
    for name, phase in phases.items():
        check_choice(f"{phase_prefix(name)}.branch", phase.branch, ["", *network.pretext])
        if lacks_branch(network, phase):
            continue
        outputs = abstract_variables(network, shape, phase.branch)[1]
        heads = [head for head in outputs if head in HEADS]
        for head, weight in phase.objective.items():
            if weight and head not in heads:
                return (
                    f"{phase_prefix(name)}.objective.{head} is {weight}, but the model has no such "
                    f"head to train; it has {listing(heads) or 'none'}."
                )
    return ""
