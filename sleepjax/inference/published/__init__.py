"""Converts other groups' weights from PyTorch to Flax, and downloads those that are published."""

import os
from pathlib import Path

from sleepjax.config.fields import settings_of
from sleepjax.config.loading import load_config
from sleepjax.core.errors import SleepjaxError, reading_as
from sleepjax.core.files import local_cache
from sleepjax.core.labels import STAGES
from sleepjax.datasets.download import Download, fetch, sha256_of
from sleepjax.inference.card import Card, SavedModel
from sleepjax.inference.published import fftcn, kaleep, robustsleepnet, seqsleepnet, tasa

SOURCES = {"robustsleepnet": robustsleepnet, "seqsleepnet": seqsleepnet}
# The systems whose authors released PyTorch code, but no weights. Each module defines:
#   TITLE              The name of the system.
#   FIRST_LAYER        The weight that reads the signal. Its name identifies the system.
#   ONLY_FOR_TRAINING  The starts of the names of the tensors that no prediction uses.
#   HIDDEN_FIELDS      The fields of `config.model` that the shapes of the tensors do not determine,
#                      each with the names under which a checkpoint may state it.
#   model_fields       Returns the values of the other fields that a checkpoint needs.
#   convert            Returns the Flax variables.
SYSTEMS = {"kaleep": kaleep, "tasa": tasa, "fftcn": fftcn}


class WeightsUnavailable(SleepjaxError):
    """Raised if a file of published weights is not on this machine and cannot be downloaded."""


def default_file(name: str) -> Path:
    """Returns the path of a published model's weights, and downloads them on first use."""
    source = SOURCES[name]
    folder = Path(os.environ.get("SLEEPJAX_WEIGHTS") or local_cache() / "weights").expanduser()
    file, checksum = folder / source.FILE, next(iter(source.TITLES))
    try:
        fetch([Download((source.URL,), file, (file,), checksum, attempts=1)], f"{name}'s weights")
    except (SleepjaxError, OSError) as error:
        raise WeightsUnavailable(
            f"The weights of {name} could not be downloaded. On a machine with a network, get "
            f"{source.URL} and put it here as {file}, or into the folder that "
            "SLEEPJAX_WEIGHTS names."
        ) from error
    return file


def read_published(file: Path) -> SavedModel:
    """Reads a file of published weights, whose checksum identifies the model."""
    checksum = sha256_of(file)
    name = next((name for name, source in SOURCES.items() if checksum in source.TITLES), None)
    if name is None:
        raise SleepjaxError(
            f"{file} is not one of RobustSleepNet's published files, nor the SeqSleepNet file for "
            "one EEG. It may be incomplete or modified.\nDownload it again, or name a workdir or a "
            "model/ folder."
        )
    source, settings = SOURCES[name], settings_of(load_config(name))
    with reading_as(file, f"the weights of {name}"):
        variables = source.read(file)
    card = Card(
        model=settings.model,
        signal=settings.signal,
        inputs=source.INPUTS,
        classes={"stage": list(STAGES)},
        apnea_outputs=2,
        temperatures={},
        trained_on=source.training_sets(checksum),
        simulated=False,
        leaky=False,
        corrects_for_mix=settings.signal.scaling == "spectrum",
    )
    return SavedModel(card, variables, name + source.TITLES[checksum])
