"""Builds a config's network for a user's own training loop, and saves the trained result."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from flax.core import unfreeze
from ml_collections import ConfigDict

from sleepjax import models
from sleepjax.config.fields import settings_of
from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import PathLike, as_path, check_no_backslash, using_bucket
from sleepjax.core.heads import HEADS
from sleepjax.core.labels import APNEA_BINARY, APNEA_SUBTYPES, STAGE_SETS
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.datasets.selection import plan_of, takes_raw_arrays
from sleepjax.inference.card import Card, SavedModel, TrainingSet
from sleepjax.inference.saved_model import write_model
from sleepjax.models.network import Network
from sleepjax.models.variables import (
    COLLECTIONS,
    Variables,
    abstract_variables,
    first_difference,
    init_variables,
    shapes_by_name,
)
from sleepjax.signal.channels import Input
from sleepjax.signal.labels import role_of_name


def card_of(settings: Settings, subjects: Sequence[str] | None) -> Card:
    """Returns the metadata of a model that was trained with these settings on these subjects."""
    data = settings.data
    models.check_known(settings.model)
    apnea = APNEA_BINARY if data.apnea_classes == "binary" else APNEA_SUBTYPES
    heads = [head for head in HEADS if settings.train.objective.get(head)]
    channels = max((plan_of(each, settings.signal).channels for each in data.each), key=len)
    if subjects is None:
        training_set = TrainingSet(data.name, [], subjects_known=False)
    else:
        listed = [subjects] if isinstance(subjects, str) else subjects
        training_set = TrainingSet(data.name, sorted(set(map(str, listed))))
    info = DatasetInfo(data.name, classes=STAGE_SETS[data.classes], apnea_classes=apnea)
    return Card(
        model=settings.model,
        signal=settings.signal,
        inputs=tuple(Input(role_of_name(channel), channel) for channel in channels),
        classes={head: info.classes_of(head) for head in heads},
        apnea_outputs=len(apnea),
        temperatures={},
        trained_on=(training_set,),
        simulated=data.name == "simulated",
        leaky=False,
        registered_by=models.registered_by(settings.model),
        source=models.source_of(settings.model),
        raw_arrays=takes_raw_arrays(data),
        stage_classes=data.classes,
    )


def build_model(config: ConfigDict) -> tuple[Network, Variables]:
    """Builds the network of a config and initialises its variables, for your own training loop.

    It reads no data.

    Args:
        config: A config, as `load_config` returns it.

    Returns:
        The Flax network, and its variables, initialised from `config.seed`.

    Example:
        >>> network, variables = sleepjax.build_model(config)
        >>> epochs, valid = jnp.zeros((1, 8, 3000, 1)), jnp.ones((1, 8), bool)
        >>> network.apply(variables, epochs, valid)["stage"].shape
        (1, 8, 5)
    """
    settings = settings_of(config)
    card = card_of(settings, None)
    network = card.network()
    return network, init_variables(network, card.shape, settings.seed)


def save_model(
    path: PathLike,
    config: ConfigDict,
    variables: Mapping[str, Any],
    *,
    subjects: Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Saves a model from your own training loop, for use in `score`, `evaluate` and `init_from`.

    Args:
        path: A new or empty folder.
        config: The config that you passed to `build_model` and `load_dataset`.
        variables: The trained variables, with the structure that `build_model` returned.
        subjects: All subjects on which the model was trained. Without them, a leak cannot be
            detected, and the model's results carry a note about that.
        overwrite: Whether to replace a model that is already in the folder.

    Example:
        >>> network, variables = sleepjax.build_model(config)
        >>> sleepjax.save_model("mine", config, variables, subjects=["p1", "p2"])
        >>> len(sleepjax.Stager("mine").score(recording).stages)
        84
    """
    card, folder = card_of(settings_of(config), subjects), as_path(path)
    kept = jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float32),
        {name: unfreeze(variables.get(name, {})) for name in COLLECTIONS},
    )
    check_variables(card, kept)
    check_no_backslash(folder)
    with using_bucket(folder):
        is_taken = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
        if is_taken and not (overwrite and (folder / "model.json").exists()):
            raise SleepjaxError(
                f"{path} is not empty. Name a new folder, or replace a model with overwrite=True."
            )
        write_model(folder, SavedModel(card, kept))


def check_variables(card: Card, variables: Variables) -> None:
    """Raises an error unless the variables are finite and fit the model's network.

    The network is built from `card`, the model's metadata. It must also have every output that the
    metadata lists, such as "stage", with the right number of classes.
    """
    shapes, outputs = abstract_variables(card.network(), card.shape)
    if difference := first_difference(shapes_by_name(shapes), shapes_by_name(variables)):
        raise SleepjaxError(
            f"The variables do not fit the config's network: {difference}.\n"
            "Pass all the variables that build_model(config) returned, with their trained values."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(variables)):
        raise SleepjaxError("The variables are not all finite. Save those of an earlier step.")
    for head, names in card.classes.items():
        if head not in outputs or outputs[head].shape[-1] != len(names):
            raise SleepjaxError(
                f'train.objective.{head} is set, so the model needs a head "{head}" with '
                f"{len(names)} outputs. Give it one, or set that weight to 0."
            )
