"""The `convert` command, which turns a checkpoint of the authors' code into a saved model."""

from typing import Any

from ml_collections import ConfigDict

from sleepjax.config.fields import differences, origin_of, settings_of
from sleepjax.config.loading import load_config
from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.files import PathLike, as_path, using_bucket
from sleepjax.core.output.folder import Outputs
from sleepjax.core.output.record import read_entry
from sleepjax.datasets.download import sha256_of
from sleepjax.inference.published import SYSTEMS
from sleepjax.inference.published.checkpoints import read_checkpoint
from sleepjax.inference.published.conversion import convert_checkpoint
from sleepjax.inference.saved_model import MEMBERS, packaged_files
from sleepjax.io.recordings import existing_file
from sleepjax.models.variables import count_parameters

_KIND = "convert"
# The starts of the names of the config fields that a saved model stores.
_USED_FIELDS = ("model.", "signal.", "data.channels", "data.classes")


def convert(
    checkpoint: PathLike,
    config: ConfigDict | str,
    out: PathLike,
    *,
    key: str = "",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Converts a checkpoint of the authors' KAleep-Net, TASA or FFTCN code into a saved model.

    PyTorch is not needed, and nothing in the file is executed. The model works wherever a trained
    model does, such as in `Stager`, `load_model` and `init_from`. Its probabilities are not
    calibrated, and its training subjects are unknown, so an evaluation cannot rule out a leak.

    Args:
        checkpoint: A file from `torch.save`. It may contain a state dict or a whole module, alone
            or beside other entries.
        config: The config of the network and its preprocessing, or the name of one, such as
            "tasa:paper".
        out: The folder to write to.
        key: The state dict to convert, if the file contains several that differ.
        overwrite: Whether to replace an earlier converted model.

    Returns:
        A dictionary with the name of the `system`, its number of `parameters`, and `notes` on what
        the checkpoint does not determine, such as its channels.

    Raises:
        SleepjaxError: If the checkpoint does not fit the config. The message names the tensor and
            the config fields to set.

    Example:
        >>> config = sleepjax.load_config("tasa:paper", {"model.blocks": 1})
        >>> sleepjax.convert("best_model.pt", config, "converted")["parameters"]
        64326
        >>> len(sleepjax.load_model("converted")[1]["params"])
        2
    """
    config = config if isinstance(config, ConfigDict) else load_config(config)
    _check_config(config)
    file = existing_file(checkpoint)
    _check_has_no_other_model(out)
    contents = read_checkpoint(file, key)
    model, notes = convert_checkpoint(file, contents, settings_of(config))
    sources = {"checkpoint": file, "sha256": sha256_of(file), "key": key}
    Outputs(out, _KIND, overwrite, [file]).write(packaged_files(model), sources)
    parameters = count_parameters(model.variables)
    return {"system": SYSTEMS[contents.system].TITLE, "parameters": parameters, "notes": notes}


def _check_config(config: ConfigDict) -> None:
    """Raises an error if a config's model cannot be converted, or an override cannot be saved."""
    if config.model.name not in SYSTEMS:
        raise SleepjaxError(
            f"Checkpoints of {config.model.name} cannot be converted. Choose --config from: "
            f"{listing([f'{name}:paper' for name in SYSTEMS])}."
        )
    fields = config.to_dict()
    changed = differences(origin_of(config).file or fields, fields)
    if config.data.name == "npz":  # The model then takes the arrays of such files as they are.
        changed.pop("data.name", None)
    if unused := [field for field in changed if not field.startswith(_USED_FIELDS)]:
        raise SleepjaxError(
            f"Setting {listing(unused)} has no effect on a converted model. Set only fields of "
            "model and signal, data.channels, data.classes and data.name=npz."
        )


def _check_has_no_other_model(out: PathLike) -> None:
    """Raises an error if a folder has a model or a run, which a converted model would hide."""
    folder = as_path(out)
    names = ["model/model.json", MEMBERS, "run.json"]
    with using_bucket(out):
        names.append("arrays" if read_entry(folder, _KIND) else "model.json")
        if any((folder / name).exists() for name in names) or any(folder.glob("fold_*/model")):
            raise SleepjaxError(f"{out} contains another model or a run. Choose another --out.")
