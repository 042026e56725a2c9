"""Reads and writes saved models. A model's folder contains `model.json` and the weights."""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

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
    json_text,
    npz_bytes,
    read_arrays,
    read_json,
    read_stored,
    using_bucket,
    using_orbax,
    write_bytes,
    write_json,
)
from sleepjax.core.registry.source import has_changed
from sleepjax.inference import published
from sleepjax.inference.card import Card, SavedModel
from sleepjax.models.network import Network
from sleepjax.models.variables import (
    Variables,
    abstract_variables,
    first_difference,
    shapes_by_name,
)
from sleepjax.runtime.hosts import is_first_host

PACKAGED = Path(__file__).parent / "weights"  # Has a folder for each packaged model.
MEMBERS = "ensemble.json"  # Lists the models in a folder that `adapt` wrote.


def _checksum(flat: dict[str, np.ndarray]) -> str:
    """Returns the SHA-256 of the names, shapes and contents of the arrays."""
    digest = hashlib.sha256()
    for name in sorted(flat):
        digest.update(f"{name}{flat[name].shape}".encode() + flat[name].tobytes())
    return digest.hexdigest()


def checksum(model: SavedModel) -> str:
    """Returns the SHA-256 of a model's weights, as its `model.json` stores it."""
    return _checksum(_flat(model))


def write_model(folder: epath.Path, model: SavedModel) -> None:
    """Writes a model's weights and its `model.json` to a folder.

    In a job with several hosts, every host must call this. `model.json` is written last, so a
    folder that has it is complete.
    """
    import orbax.checkpoint as ocp

    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=True, use_zarr3=False)
    with using_orbax(), ocp.Checkpointer(handler) as writer:
        writer.save(folder / "arrays", _flat(model), force=True)
    if is_first_host():
        (folder / "arrays.npz").unlink(missing_ok=True)  # It would be read instead of `arrays`.
        write_json(folder / "model.json", _stored_card(model))


def packaged_files(model: SavedModel) -> dict[str, bytes]:
    """Returns the contents of a model's `model.json`, and all its weights as one `.npz` file.

    This is the format of converted models, and of the weights in the sleepjax package.
    """
    card = json_text(_stored_card(model)).encode()
    return {"arrays.npz": npz_bytes(_flat(model)), "model.json": card}


def save_packaged(folder: epath.Path, model: SavedModel) -> None:
    """Writes a model to a folder in the format of `packaged_files`."""
    for name, content in packaged_files(model).items():
        write_bytes(folder / name, content)


def _flat(model: SavedModel) -> dict[str, np.ndarray]:
    """Returns a model's variables as a flat dictionary, with dotted paths as keys."""
    flat = traverse_util.flatten_dict(model.variables, sep=".")
    return {name: np.asarray(array) for name, array in flat.items()}


def _stored_card(model: SavedModel) -> dict[str, Any]:
    """Returns the contents of `model.json`: the metadata, and the arrays' names and checksum."""
    stored = {"format": FORMAT, "sleepjax": __version__, **model.card.to_json()}
    return stored | {"arrays": sorted(_flat(model)), "sha256": checksum(model)}


def _read_arrays(folder: epath.Path, names: list[str]) -> dict[str, np.ndarray]:
    """Reads the named arrays of an Orbax checkpoint.

    It uses TensorStore directly, because importing Orbax takes longer than scoring a night.
    """
    import tensorstore

    check_no_backslash(folder)
    base = f"{folder}/" if is_bucket(folder) else {"driver": "file", "path": f"{folder}/"}
    store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
    opening = functools.partial(tensorstore.open, {"driver": "zarr"}, read=True)
    opened = {name: opening(kvstore=store / f"{name}/") for name in names}
    return {name: array.result().read().result() for name, array in opened.items()}


def read_model(folder: epath.Path) -> SavedModel:
    """Reads the model in a folder, and raises an error if it is damaged or of a newer format.

    The code that defines the model's network does not have to be available.
    """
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
    """Checks that the code of a saved model is available and still fits the stored weights.

    For a custom model, it warns if the code has been edited since the model was saved.
    """
    card, name = model.card, model.card.model.name
    models.check_known(card.model, folder, str(card.registered_by))
    if not models.is_custom(card.model):
        return
    if name in models.MODELS.built_in:
        name = card.model.context
    shape = card.signal.shape(len(card.inputs) or 1)
    now = shapes_by_name(abstract_variables(card.network(), shape)[0])
    if difference := first_difference(shapes_by_name(model.variables), now):
        raise SleepjaxError(
            f'{folder} does not fit the current code of "{name}": {difference}.\n'
            "Use the code that it was trained with, or train it again."
        )
    if has_changed(card.source, models.source_of(card.model)):
        warn(f'The code of "{name}" has changed since it was trained, so its results may differ.')


def members_of(path: PathLike) -> list[PathLike]:
    """Returns the path of each model in an output folder of the `adapt` command.

    For any other path, the result is `[path]`.
    """
    with using_bucket(path):
        file = as_path(path) / MEMBERS
        if not file.exists():
            return [path]
    return [file.parent / os.path.basename(name) for name in read_stored(file)["members"]]


def _is_pretrained(path: PathLike) -> bool:
    """Returns whether `path` is the name of a pretrained model, and not that of a local folder."""
    return os.fspath(path) in models.PRETRAINED and not os.path.isdir(path)


def _fold_models(workdir: epath.Path) -> list[epath.Path]:
    """Returns the `model/` folder of each fold that has saved a model."""
    files = workdir.glob("fold_*/model/model.json") if workdir.is_dir() else []
    return [file.parent for file in sorted(files)]


def _model_folders(path: PathLike) -> list[epath.Path]:
    """Returns the folder of the single model at `path`, or the model folder of each fold."""
    folder = as_path(path)
    for single in (folder, folder / "model"):
        if (single / "model.json").exists():
            return [single]
    if (folder / MEMBERS).exists():
        if len(members := members_of(path)) > 1:
            raise SleepjaxError(f"{path} contains several models. Name one: {listing(members)}.")
        return _model_folders(members[0])
    if not (folds := _fold_models(folder)):
        has_predictions = folder.is_dir() and any(folder.glob("fold_*/predictions.npz"))
        why = ", only test predictions such as record_fold stores" if has_predictions else ""
        raise SleepjaxError(
            f"{path} contains no saved model{why}. Name a workdir, a fold's model/ folder, or one "
            f"of {listing(models.PRETRAINED)}."
        )
    return folds


def _unfinished_folds(workdir: epath.Path) -> list[int]:
    """Returns the folds of a run that have no finished model."""
    if not (workdir / "config.json").exists():  # The folder is not a run, only a set of models.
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
    """Raises an error if `path` is a cross-validation run of which only some folds are finished.

    If an earlier release of sleepjax made the run and exactly one fold has a saved model, the
    function only warns, because those releases accepted such a folder as that model.
    """
    with using_bucket(path):
        folder = as_path(path)
        saved = _fold_models(folder)
        if not (saved and (missing := _unfinished_folds(folder))):
            return
        is_earlier = not (folder / "provenance.json").exists()
    which = f"folds {listing(missing)} are" if len(missing) > 1 else f"fold {missing[0]} is"
    if is_earlier and len(saved) == 1:
        # In earlier releases, a workdir with one trained fold served as that fold's model.
        warn(f"{path}: {which} not finished, so only {saved[0]} is used.")
        return
    raise SleepjaxError(
        f"{path} is not a complete ensemble: {which} not finished.\nFinish the run with "
        f"`sleepjax train --workdir={path}`, or name one fold's model, such as {saved[0]}."
    )


def model_paths(path: PathLike) -> list[str]:
    """Returns a separate path or name for each model that `load_models(path)` loads."""
    if _is_pretrained(path):
        return [os.fspath(path)]
    paths = [as_path(path)] if as_path(path).is_file() else _model_folders(path)
    return list(map(os.fspath, paths))


def load_models(path: PathLike) -> list[SavedModel]:
    """Loads the model at a path, or the models of all folds of a run.

    Args:
        path: A `model/` folder, a fold's folder, a workdir, a file of published weights, or the
            name of a pretrained model. A local folder takes precedence over a pretrained model of
            the same name.
    """
    if _is_pretrained(path):
        name = os.fspath(path)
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
    """Loads the model at a path, and raises an error if the path contains several models."""
    saved = load_models(path)
    if len(saved) > 1:
        raise SleepjaxError(f"{path} contains {len(saved)} models. Name one fold's model/ folder.")
    return saved[0]


def load_model(path: PathLike) -> tuple[Network, Variables]:
    """Loads the Flax network and the variables of a saved model, for use with `network.apply`.

    The network expects preprocessed epochs, as `load_dataset` returns them, and its logits are not
    calibrated. `Stager` does the preprocessing and the calibration for you.

    Args:
        path: A `model/` folder, a workdir that contains a single model, or the name of a pretrained
            model.

    Returns:
        The network and its trained variables.

    Example:
        >>> network, variables = sleepjax.load_model(workdir / "fold_00/model")
        >>> epochs, valid = jnp.zeros((1, 8, 3000, 1)), jnp.ones((1, 8), bool)
        >>> network.apply(variables, epochs, valid)["stage"].shape
        (1, 8, 5)
    """
    saved = load_one(path)
    return saved.card.network(), saved.variables
