"""A model on disk: `model.json` and Orbax arrays."""

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np
from etils import epath
from flax import traverse_util

from sleepjax import __version__
from sleepjax.core.errors import SleepjaxError, warn
from sleepjax.core.files import PathLike, as_path, is_bucket, read_json, write_json
from sleepjax.models import build_network
from sleepjax.models.network import Network, Task
from sleepjax.signal.preprocess import Recipe
from sleepjax.training.devices import is_first_host

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Card:
    """Everything about a trained model but its weights."""

    model: dict[str, Any]  # The fields of config.model.
    signal: dict[str, Any]  # The fields of config.signal.
    inputs: list[dict[str, Any]]  # Each input's role and derivation.
    classes: dict[str, list[str]]  # Of each head that was trained.
    apnea_outputs: int
    temperatures: dict[str, float]  # Empty if there was no validation.
    trained_on: list[dict[str, Any]]  # Datasets with their subjects, the newest last.
    simulated: bool  # No real recording took part.
    leaky: bool

    def network(self) -> Network:
        return build_network(self.model, Task(self.signal["rate_hz"], self.apnea_outputs))

    def recipe(self) -> Recipe:
        return Recipe.of(self.signal)


@dataclasses.dataclass(frozen=True)
class SavedModel:
    card: Card
    variables: dict[str, Any]

    def knows(self, subjects: list[str]) -> list[str]:
        """Those of the subjects that this model, or one that it started from, has learned from."""
        seen = {name.casefold() for data in self.card.trained_on for name in data["subjects"]}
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
    with ocp.Checkpointer(handler) as writer:
        writer.save(folder / "arrays", flat, force=True)
    if is_first_host():
        stored = {"format": FORMAT, "sleepjax": __version__, **dataclasses.asdict(model.card)}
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


def load_model(folder: epath.Path) -> SavedModel:
    stored = read_json(folder / "model.json")
    version = stored.get("format") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise SleepjaxError(
            f"{folder} is a model of format {version}, and this sleepjax reads up to {FORMAT}. "
            "Upgrade sleepjax."
        )
    try:
        card = Card(**{field.name: stored[field.name] for field in dataclasses.fields(Card)})
        card.network(), card.recipe()
        flat = _read_arrays(folder / "arrays", stored["arrays"])
        if version != FORMAT or _checksum(flat) != stored["sha256"]:
            raise ValueError("checksum")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise SleepjaxError(
            f"The model in {folder} is damaged or incomplete. Copy the whole folder again."
        ) from error
    return SavedModel(card, {"batch_stats": {}} | traverse_util.unflatten_dict(flat, sep="."))


def load_models(path: PathLike) -> list[SavedModel]:
    """From a `model/` folder, a fold's folder, or a workdir for all its finished folds."""
    folder = as_path(path)
    for single in (folder, folder / "model"):
        if (single / "model.json").exists():
            return [load_model(single)]
    files = sorted(folder.glob("fold_*/model/model.json")) if folder.is_dir() else []
    if not files:
        raise SleepjaxError(
            f"{path} holds no saved model. Name a workdir, or a fold's model/ folder."
        )
    if (folder / "results.json").exists() and (
        missing := read_json(folder / "results.json").get("missing_folds")
    ):
        warn(f"{path}: the folds {missing} are not finished, so the ensemble lacks them.")
    return [load_model(file.parent) for file in files]
