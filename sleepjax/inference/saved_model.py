"""A model on disk: `model.json` and Orbax arrays."""

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np
from etils import epath
from flax import traverse_util

from sleepjax import __version__, models
from sleepjax.core.errors import SleepjaxError, quiet_absl, warn
from sleepjax.core.files import (
    FORMAT,
    PathLike,
    as_path,
    is_bucket,
    read_json,
    using_bucket,
    write_json,
)
from sleepjax.core.settings import ModelSettings, Preprocessing, parse
from sleepjax.models.network import Network, Task
from sleepjax.models.variables import Variables, blueprint, first_difference, shapes_by_name
from sleepjax.runtime.hosts import is_first_host
from sleepjax.signal.channels import Input


@dataclasses.dataclass(frozen=True)
class Lesson:
    """A dataset that a model has learned from."""

    data: str
    subjects: list[str]


@dataclasses.dataclass(frozen=True)
class Card:
    """Everything about a trained model but its weights."""

    model: ModelSettings
    signal: Preprocessing
    inputs: tuple[Input, ...]
    classes: dict[str, list[str]]  # Of each head that was trained.
    apnea_outputs: int
    temperatures: dict[str, float]  # Empty if there was no validation.
    trained_on: tuple[Lesson, ...]  # The newest last.
    simulated: bool  # No real recording took part.
    leaky: bool
    registered_by: str = ""  # For a user's own model, the module to import.
    source: str = ""  # For a user's own model, the digest of its code.

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Card":
        names = [field.name for field in dataclasses.fields(cls)]
        fields = {name: stored[name] for name in names if name in stored}
        fields["model"] = ModelSettings.of(stored["model"])
        fields["signal"] = parse(Preprocessing, stored["signal"], "signal.")
        fields["inputs"] = tuple(Input(**given) for given in stored["inputs"])
        fields["trained_on"] = tuple(Lesson(**lesson) for lesson in stored["trained_on"])
        return cls(**fields)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"model": self.model.fields()}

    @property
    def shape(self) -> tuple[int, int]:
        """Of one epoch."""
        return self.signal.samples, len(self.inputs)

    def network(self) -> Network:
        return models.build_network(self.model, Task(self.signal.rate_hz, self.apnea_outputs))


@dataclasses.dataclass(frozen=True)
class SavedModel:
    card: Card
    variables: Variables

    def knows(self, subjects: list[str]) -> list[str]:
        """Those of the subjects that this model, or one that it started from, has learned from."""
        seen = {name.casefold() for lesson in self.card.trained_on for name in lesson.subjects}
        return [subject for subject in subjects if subject.casefold() in seen]


def _checksum(flat: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(flat):
        digest.update(f"{name}{flat[name].shape}".encode() + flat[name].tobytes())
    return digest.hexdigest()


def save_model(folder: epath.Path, model: SavedModel) -> None:
    """Every host must call this. `model.json` comes last, and marks the model as whole."""
    import orbax.checkpoint as ocp

    flat = {
        k: np.asarray(v) for k, v in traverse_util.flatten_dict(model.variables, sep=".").items()
    }
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=True, use_zarr3=False)
    with quiet_absl(), ocp.Checkpointer(handler) as writer:
        writer.save(folder / "arrays", flat, force=True)
    if is_first_host():
        stored = {"format": FORMAT, "sleepjax": __version__, **model.card.to_json()}
        write_json(
            folder / "model.json", stored | {"arrays": sorted(flat), "sha256": _checksum(flat)}
        )


def _read_arrays(folder: epath.Path, names: list[str]) -> dict[str, np.ndarray]:
    """From Orbax's storage, TensorStore: importing Orbax takes longer than scoring a night."""
    import tensorstore

    base = f"{folder}/" if is_bucket(folder) else {"driver": "file", "path": f"{folder}/"}
    store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
    opening = functools.partial(tensorstore.open, {"driver": "zarr"}, read=True)
    opened = {name: opening(kvstore=store / f"{name}/") for name in names}
    return {name: array.result().read().result() for name, array in opened.items()}


def read_model(folder: epath.Path) -> SavedModel:
    """As it is stored, whether or not this process has its code."""
    stored = read_json(folder / "model.json")
    version = stored.get("format") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise SleepjaxError(
            f"{folder} is a model of format {version}, and this sleepjax reads up to {FORMAT}. "
            "Upgrade sleepjax."
        )
    try:
        card = Card.from_json(stored)
        flat = _read_arrays(folder / "arrays", stored["arrays"])
        if version != FORMAT or _checksum(flat) != stored["sha256"]:
            raise ValueError("checksum")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise SleepjaxError(
            f"The model in {folder} is damaged or incomplete. Copy the whole folder again."
        ) from error
    return SavedModel(card, {"batch_stats": {}} | traverse_util.unflatten_dict(flat, sep="."))


def _check_code(folder: epath.Path, model: SavedModel) -> None:
    """A user's own code may be absent, or have been edited since the model was saved."""
    card, name = model.card, model.card.model.name
    models.check_known(name, str(card.registered_by), folder)
    if name in models.SHIPPED:
        return
    now = shapes_by_name(blueprint(card.network(), card.shape)[0])
    if difference := first_difference(shapes_by_name(model.variables), now):
        raise SleepjaxError(
            f'{folder} does not fit today\'s code of "{name}": {difference}.\n'
            "Use the code that it was trained with, or train it again."
        )
    if card.source not in ("", models.source_of(name)):
        warn(f'The code of "{name}" has changed since it was trained, so its scores may have too.')


def _model_folders(path: PathLike) -> list[epath.Path]:
    folder = as_path(path)
    for single in (folder, folder / "model"):
        if (single / "model.json").exists():
            return [single]
    files = sorted(folder.glob("fold_*/model/model.json")) if folder.is_dir() else []
    if not files:
        raise SleepjaxError(
            f"{path} holds no saved model. Name a workdir, or a fold's model/ folder."
        )
    results = folder / "results.json"
    if results.exists() and (missing := read_json(results).get("missing_folds")):
        warn(f"{path}: the folds {missing} are not finished, so the ensemble lacks them.")
    return [file.parent for file in files]


def load_models(path: PathLike) -> list[SavedModel]:
    """From a `model/` folder, a fold's folder, or a workdir for all its finished folds."""
    with using_bucket(path):
        folders = _model_folders(path)
    saved = [read_model(folder) for folder in folders]
    _check_code(folders[0], saved[0])
    return saved


def load_one(path: PathLike) -> SavedModel:
    saved = load_models(path)
    if len(saved) > 1:
        raise SleepjaxError(f"{path} holds {len(saved)} models. Name one fold's model/ folder.")
    return saved[0]


def load_model(path: PathLike) -> tuple[Network, Variables]:
    """A saved model's network and variables, for `network.apply`.

    The network reads preprocessed epochs, as `load_dataset` gives them. Its logits are not
    calibrated; `Stager` does both for you.

    Args:
        path: A `model/` folder, or a workdir that holds just one.

    Example:
        >>> network, variables = sleepjax.load_model(workdir / "fold_00/model")
        >>> epochs, valid = jnp.zeros((1, 8, 3000, 1)), jnp.ones((1, 8), bool)
        >>> network.apply(variables, epochs, valid)["stage"].shape
        (1, 8, 5)
    """
    saved = load_one(path)
    return saved.card.network(), saved.variables
