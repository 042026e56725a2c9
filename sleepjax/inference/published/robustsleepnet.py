"""Reads the published weights of RobustSleepNet (Dreem, MIT licence)."""

import io
import tarfile
from pathlib import Path

from sleepjax.core.files import read_json
from sleepjax.inference.card import TrainingSet
from sleepjax.inference.published.tensors import Tensors
from sleepjax.io.torch_state import TorchFile, entries_of
from sleepjax.models.robustsleepnet import CHANNEL_POOLS
from sleepjax.models.variables import Tree, Variables

FILE = "without_sleep_edf.tar"
INPUTS = ()  # The model reads any number of channels.
URL = (
    "https://raw.githubusercontent.com/Dreem-Organization/RobustSleepNet/"
    "c8ff3f6f857299eb2bf2e9400483084d5ecd4106/pretrained_model/"
    "0dfcee73-055a-4c4d-929c-8fdf630e14f1/best_model.gz"
)
_DEFAULT = "f25df5e1efc3c43ef1d487f03b3430ef691070bb58fca78b560150e23f63fe0a"
# This file lists 62 nights of MASS but no training on them. Its tensors equal the default file's.
_FOR_CAP = "6cb557989921424bb8aa09f5695cc45e5ca1c74fd630942ebd18a9b4870cb64c"
# For the checksum of each other published file, the one cohort that it was not trained on.
_LEFT_OUT = {
    _DEFAULT: "Sleep-EDF",
    "5326139c6d03a5c3e1bfc6f508975ae1904e9456df8a808fcd23611c9a786586": "SHHS",
    "e92df6faeb56fe36367918a1330a2edb648aa0ad8cbac7d67a59b02f941d4189": "MASS",
    "97d86e0c2c1dd6628205a5ea5727800124b9bb60d3978acf8e87d702f491c3b1": "MESA",
    "ba5c89d648257526f6f80cdc0f7bee00964bb02c9e3a0355f2ebefac683620e1": "MrOS",
    "e79d91595e25feece64348a1e3ca537529e0a3a28a5eaecfacfdb5ed68a13eb0": "DOD-O",
    "07ed101eb18e0bff0d72f5f547e261edc5cc4bf7c7de41fe1d5d7f9d96c4a9f7": "DOD-H",
}
# The nights of DOD have version 5 UUIDs as names, which do not tell its two cohorts apart.
_DOD = ["????????-????-5???-????-????????????*"]
# Patterns for the names of the recordings from which the authors drew their training data.
_COHORTS = {
    "Sleep-EDF": ["SC4*", "ST7*"],
    "SHHS": ["shhs2-*"],
    "MESA": ["mesa-sleep-*"],
    "MrOS": ["mros-visit2-*"],
    "MASS": ["01-01-00*", "01-03-00*"],
    "DOD-O": _DOD,
    "DOD-H": _DOD,
}


# For each file's checksum, a suffix for the model's name. The first file is the one downloaded.
TITLES = {checksum: f" (without {cohort})" for checksum, cohort in _LEFT_OUT.items()}
TITLES[_FOR_CAP] = " (for CAP, listing MASS)"


def training_sets(checksum: str) -> tuple[TrainingSet, ...]:
    """Returns the datasets and subjects on which the weights with this checksum were trained.

    For the default weights, the individual subjects of MESA and SHHS are known. In all other cases,
    every subject of a cohort is assumed to have been used.
    """
    left_out = _LEFT_OUT.get(checksum, _LEFT_OUT[_DEFAULT])
    subjects = {name: patterns for name, patterns in _COHORTS.items() if name != left_out}
    if checksum in (_DEFAULT, _FOR_CAP):
        listed = read_json(Path(__file__).with_name("robustsleepnet_subjects.json"))
        subjects["MESA"] = [f"mesa-sleep-{number}" for number in listed["mesa"].split()]
        # Only the second visit was used, but both visits of a subject have the same number.
        subjects["SHHS"] = [f"shhs{v}-{number}" for number in listed["shhs2"].split() for v in "12"]
    return tuple(TrainingSet(*cohort) for cohort in subjects.items())


def read(file: Path) -> Variables:
    """Reads a published RobustSleepNet archive, and returns its weights as Flax variables."""
    with tarfile.open(file) as archive:
        state = archive.extractfile("state.torch") or io.BytesIO()
        content = TorchFile(state.read())
    tensors = Tensors(content.tensors(entries_of(content.saved)))

    def pool(prefix: str) -> Tree:
        vector = tensors.take(f"{prefix}.context_vector.weight").T
        return {"matrix": tensors.dense(f"{prefix}.context_matrix"), "vector": {"kernel": vector}}

    context = {
        "filters": tensors.dense("encoder_eeg.encoder.filter_reduction"),
        "frames": tensors.gru("encoder_eeg.encoder.gru"),
        "reduction": tensors.dense("reducer_eeg.reduction"),
        "summary": pool("reducer_eeg.attention"),
    }
    for i in range(CHANNEL_POOLS):
        context[f"channels_{i}"] = pool(f"encoder_eeg.encoder.channel_attention.attention_{i}")
    for i in range(2):
        context[f"skip_{i}"] = tensors.dense(f"sequence_encoder.encoder.{i}.residual_connection")
        context[f"epochs_{i}"] = tensors.gru(f"sequence_encoder.encoder.{i}.gru")
    params = {"context": context, "heads": {"Dense_0": tensors.dense("classifier")}}
    tensors.check_all_taken()
    return {"params": params, "batch_stats": {}}
