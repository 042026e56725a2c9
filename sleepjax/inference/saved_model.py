"""A model on disk: `model.json` and Orbax arrays."""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path

import numpy as np
from etils import epath
from flax import traverse_util

from sleepjax import __version__, models
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import (
    FORMAT,
    PathLike,
    as_path,
    check_no_backslash,
    is_bucket,
    read_arrays,
    read_json,
    read_stored,
    using_bucket,
    using_orbax,
    write_arrays,
    write_json,
)
from sleepjax.inference import published
from sleepjax.inference.card import Card, SavedModel
from sleepjax.models.network import Network
from sleepjax.models.source import has_changed
from sleepjax.models.variables import (
    Variables,
    abstract_variables,
    first_difference,
    shapes_by_name,
)
from sleepjax.runtime.hosts import is_first_host

PACKAGED = Path(__file__).parent / "weights"  # The models that ship, each in a folder of its name.
MEMBERS = "ensemble.json"  # Marks a folder of several models that count equally.


def _checksum(flat: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(flat):
        digest.update(f"{name}{flat[name].shape}".encode() + flat[name].tobytes())
    return digest.hexdigest()


def checksum(model: SavedModel) -> str:
    return _checksum(_flat(model))


def write_model(folder: epath.Path, model: SavedModel) -> None:
    """Every host must call this. `model.json` comes last, and marks the model as whole."""
    import orbax.checkpoint as ocp

    flat = _flat(model)
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=True, use_zarr3=False)
    with using_orbax(), ocp.Checkpointer(handler) as writer:
        writer.save(folder / "arrays", flat, force=True)
    if is_first_host():
        _write_card(folder, model.card, flat)


def save_packaged(folder: epath.Path, model: SavedModel) -> None:
    """With the arrays in one file, as a wheel holds them."""
    write_arrays(folder / "arrays.npz", _flat(model))
    _write_card(folder, model.card, _flat(model))


def _flat(model: SavedModel) -> dict[str, np.ndarray]:
    flat = traverse_util.flatten_dict(model.variables, sep=".")
    return {name: np.asarray(array) for name, array in flat.items()}


def _write_card(folder: epath.Path, card: Card, flat: dict[str, np.ndarray]) -> None:
    stored = {"format": FORMAT, "sleepjax": __version__, **card.to_json()}
    write_json(folder / "model.json", stored | {"arrays": sorted(flat), "sha256": _checksum(flat)})


def _read_arrays(folder: epath.Path, names: list[str]) -> dict[str, np.ndarray]:
    """From Orbax's storage, TensorStore: importing Orbax takes longer than scoring a night."""
    import tensorstore

    check_no_backslash(folder)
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
        if (folder / "arrays.npz").exists():
            flat = read_arrays(folder / "arrays.npz")
        else:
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
    shape = card.signal.shape(len(card.inputs) or 1)
    now = shapes_by_name(abstract_variables(card.network(), shape)[0])
    if difference := first_difference(shapes_by_name(model.variables), now):
        raise SleepjaxError(
            f'{folder} does not fit today\'s code of "{name}": {difference}.\n'
            "Use the code that it was trained with, or train it again."
        )
    if has_changed(card.source, models.source_of(name)):
        warn(f'The code of "{name}" has changed since it was trained, so its scores may have too.')


def members_of(path: PathLike) -> list[PathLike]:
    """The models that `adapt` has put into one folder, or else the path itself."""
    with using_bucket(path):
        file = as_path(path) / MEMBERS
        if not file.exists():
            return [path]
    return [file.parent / os.path.basename(name) for name in read_stored(file)["members"]]


def _model_folders(path: PathLike) -> list[epath.Path]:
    folder = as_path(path)
    for single in (folder, folder / "model"):
        if (single / "model.json").exists():
            return [single]
    files = sorted(folder.glob("fold_*/model/model.json")) if folder.is_dir() else []
    if (folder / MEMBERS).exists():
        if len(members := members_of(path)) > 1:
            raise SleepjaxError(f"{path} holds several models. Name one: {listing(members)}.")
        return _model_folders(members[0])
    if not files:
        raise SleepjaxError(
            f"{path} holds no saved model. Name a workdir, a fold's model/ folder, or one of "
            f"{listing(models.PRETRAINED)}."
        )
    return [file.parent for file in files]


def _unfinished_folds(workdir: epath.Path) -> list[int]:
    """Returns the folds of a run that have no finished model."""
    if not (workdir / "config.json").exists():  # Someone has collected these models.
        return []
    if (workdir / "results.json").exists():
        count = read_json(workdir / "results.json")["protocol"]["folds"]
    else:
        count = read_stored(workdir / "config.json")["cv"]["folds"]
    needed = ("fold.json", "model/model.json")
    return [
        fold
        for fold in range(count)
        if not all((workdir / f"fold_{fold:02d}" / name).exists() for name in needed)
    ]


def check_complete(path: PathLike) -> None:
    """Raises an error for a workdir with unfinished folds, which is not the run's ensemble."""
    with using_bucket(path):
        folder = as_path(path)
        saved = sorted(folder.glob("fold_*/model/model.json")) if folder.is_dir() else []
        if not (saved and (missing := _unfinished_folds(folder))):
            return
        is_earlier = not (folder / "provenance.json").exists()
    which = f"folds {listing(missing)} are" if len(missing) > 1 else f"fold {missing[0]} is"
    if is_earlier and len(saved) == 1:
        # Earlier releases stored a run of one chosen fold to be used as that fold's model.
        warn(f"{path}: {which} not finished, so {saved[0].parent} scores alone.")
        return
    raise SleepjaxError(
        f"{path} is not a complete ensemble: {which} not finished.\nFinish the run with "
        f"`sleepjax train --workdir={path}`, or name one fold's model, such as {saved[0].parent}."
    )


def model_paths(path: PathLike) -> list[str]:
    """For each model that `load_models` gives, what names it alone."""
    name = os.fspath(path)
    if name in models.PRETRAINED and not os.path.isdir(name):
        return [name]
    places = [as_path(path)] if as_path(path).is_file() else _model_folders(path)
    return list(map(os.fspath, places))


def load_models(path: PathLike) -> list[SavedModel]:
    """From a `model/` folder, a fold's folder, or a workdir for all its finished folds.

    Or a published file, or a pretrained model's name; a folder of that name wins.
    """
    name = os.fspath(path)
    if name in models.PRETRAINED and not os.path.isdir(name):
        if name in published.SOURCES:
            return [published.read_published(published.default_file(name))]
        return [dataclasses.replace(read_model(as_path(PACKAGED / name)), title=name)]
    if not is_bucket(path) and as_path(path).is_file():
        return [published.read_published(Path(as_path(path)))]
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
        path: A `model/` folder, a workdir that holds just one, or a pretrained model.

    Example:
        >>> network, variables = sleepjax.load_model(workdir / "fold_00/model")
        >>> epochs, valid = jnp.zeros((1, 8, 3000, 1)), jnp.ones((1, 8), bool)
        >>> network.apply(variables, epochs, valid)["stage"].shape
        (1, 8, 5)
    """
    saved = load_one(path)
    return saved.card.network(), saved.variables
