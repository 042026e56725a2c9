"""RobustSleepNet's published weights (Dreem, MIT licence): fetched, checked and put into Flax."""

import io
import os
import tarfile
from pathlib import Path

import numpy as np

from sleepjax.core.config import load_config, settings_of
from sleepjax.core.errors import SleepjaxError, reading_as
from sleepjax.core.files import local_cache
from sleepjax.core.labels import STAGES
from sleepjax.datasets.download import Download, fetch, sha256_of
from sleepjax.inference.card import Card, Lesson, SavedModel
from sleepjax.io.torch_state import read_tensors
from sleepjax.models.robustsleepnet import CHANNEL_POOLS
from sleepjax.models.variables import Tree

NAME = "robustsleepnet"
URL = (
    "https://raw.githubusercontent.com/Dreem-Organization/RobustSleepNet/"
    "c8ff3f6f857299eb2bf2e9400483084d5ecd4106/pretrained_model/"
    "0dfcee73-055a-4c4d-929c-8fdf630e14f1/best_model.gz"
)
_DEFAULT = "f25df5e1efc3c43ef1d487f03b3430ef691070bb58fca78b560150e23f63fe0a"
# Each of the authors' files by its checksum, with the one cohort that it was not trained on.
_LEFT_OUT = {
    _DEFAULT: "Sleep-EDF",
    "6cb557989921424bb8aa09f5695cc45e5ca1c74fd630942ebd18a9b4870cb64c": "Sleep-EDF",
    "5326139c6d03a5c3e1bfc6f508975ae1904e9456df8a808fcd23611c9a786586": "SHHS",
    "e92df6faeb56fe36367918a1330a2edb648aa0ad8cbac7d67a59b02f941d4189": "MASS",
    "97d86e0c2c1dd6628205a5ea5727800124b9bb60d3978acf8e87d702f491c3b1": "MESA",
    "ba5c89d648257526f6f80cdc0f7bee00964bb02c9e3a0355f2ebefac683620e1": "MrOS",
    "e79d91595e25feece64348a1e3ca537529e0a3a28a5eaecfacfdb5ed68a13eb0": "DOD-O",
    "07ed101eb18e0bff0d72f5f547e261edc5cc4bf7c7de41fe1d5d7f9d96c4a9f7": "DOD-H",
}
# How each cohort names its recordings. The authors do not say which they took, so all count.
_COHORTS = {
    "Sleep-EDF": ["SC4*", "ST7*"],
    "SHHS": ["shhs1-*", "shhs2-*"],
    "MESA": ["mesa-sleep-*"],
    "MrOS": ["mros-visit*"],
    "MASS": ["01-0[1-5]-00*"],
    "DOD-O": [],
    "DOD-H": [],
}


class WeightsUnavailable(SleepjaxError):
    """The file is not on this machine, and could not be downloaded."""


def default_file() -> Path:
    """The weights that never saw Sleep-EDF, downloaded on first use."""
    folder = Path(os.environ.get("SLEEPJAX_WEIGHTS") or local_cache() / "weights").expanduser()
    file = folder / "without_sleep_edf.tar"
    try:
        fetch([Download((URL,), file, (file,), _DEFAULT, attempts=1)], "RobustSleepNet's weights")
    except (SleepjaxError, OSError) as error:
        raise WeightsUnavailable(
            "RobustSleepNet's weights could not be downloaded. On a machine with a network, get "
            f"{URL} and put it here as {file}"
        ) from error
    return file


def read_published(file: Path) -> SavedModel:
    if (left_out := _LEFT_OUT.get(sha256_of(file))) is None:
        raise SleepjaxError(
            f"{file} is not one of RobustSleepNet's published files: it is cut short, altered or "
            "something else.\nDownload it again, or name a workdir or a model/ folder."
        )
    with reading_as(file, "RobustSleepNet's weights"), tarfile.open(file) as archive:
        state = archive.extractfile("state.torch") or io.BytesIO()
        params = _in_flax(read_tensors(state.read()))
    settings = settings_of(load_config(NAME))
    card = Card(
        model=settings.model,
        signal=settings.signal,
        inputs=(),
        classes={"stage": list(STAGES)},
        apnea_outputs=2,
        temperatures={},
        trained_on=tuple(Lesson(*cohort) for cohort in _COHORTS.items() if cohort[0] != left_out),
        simulated=False,
        leaky=False,
    )
    return SavedModel(card, {"params": params, "batch_stats": {}}, f"{NAME} (without {left_out})")


def _in_flax(tensors: dict[str, np.ndarray]) -> Tree:
    def dense(prefix: str, suffix: str = "") -> Tree:
        kernel, bias = (tensors.pop(f"{prefix}.{part}{suffix}") for part in ("weight", "bias"))
        return {"kernel": kernel.T, "bias": bias}

    def pool(prefix: str) -> Tree:
        vector = tensors.pop(f"{prefix}.context_vector.weight").T
        return {"matrix": dense(f"{prefix}.context_matrix"), "vector": {"kernel": vector}}

    def gru(prefix: str) -> Tree:
        return {
            way: {"input": dense(prefix, f"_ih_l0{end}"), **dense(prefix, f"_hh_l0{end}")}
            for way, end in (("forward", ""), ("backward", "_reverse"))
        }

    context = {
        "filters": dense("encoder_eeg.encoder.filter_reduction"),
        "frames": gru("encoder_eeg.encoder.gru"),
        "reduction": dense("reducer_eeg.reduction"),
        "summary": pool("reducer_eeg.attention"),
    }
    for i in range(CHANNEL_POOLS):
        context[f"channels_{i}"] = pool(f"encoder_eeg.encoder.channel_attention.attention_{i}")
    for i in range(2):
        context[f"skip_{i}"] = dense(f"sequence_encoder.encoder.{i}.residual_connection")
        context[f"epochs_{i}"] = gru(f"sequence_encoder.encoder.{i}.gru")
    params = {"context": context, "heads": {"Dense_0": dense("classifier")}}
    if tensors:
        raise ValueError(f"it also holds {next(iter(tensors))}")
    return params
