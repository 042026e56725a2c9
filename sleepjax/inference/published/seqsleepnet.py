"""Reads the SeqSleepNet weights for one EEG from PhysioEx (Gagliardi et al., MIT licence)."""

from pathlib import Path

from sleepjax.inference.card import TrainingSet
from sleepjax.inference.published.tensors import Tensors
from sleepjax.io.torch_state import TorchFile, entries_of
from sleepjax.models.variables import Variables
from sleepjax.signal.channels import Input

FILE = "seqsleepnet_eeg.ckpt"
INPUTS = (Input("eeg", "C4-M1"),)
URL = (
    "https://raw.githubusercontent.com/guidogagl/physioex/"
    "24d4974b408a7351b7d8c010a12ee9b2f037ab6c/physioex/train/models/backup/"
    "seqsleepnet-EEG-L=21-test_acc=0.864.ckpt"
)
TITLES = {"31ba275153f61df9f282bbe7d0ce28dde4a8228fd79dfac0112878379e99b888": ""}


def training_sets(checksum: str) -> tuple[TrainingSet, ...]:
    """Returns the dataset on which the published SeqSleepNet weights were trained.

    The paper names only the cohort, SHHS, so every subject of both visits is included.
    """
    return (TrainingSet("SHHS", ["shhs1-*", "shhs2-*"]),)


def read(file: Path) -> Variables:
    """Reads a published SeqSleepNet checkpoint, and returns its weights as Flax variables."""
    content = TorchFile(file.read_bytes())
    stored = content.tensors(entries_of(content.saved["state_dict"]))
    tensors = Tensors({k.split(".", 2)[2]: v for k, v in stored.items() if k.startswith("nn.")})
    kernel, bias, vector = (tensors.take(f"F2_attention.{name}_omega") for name in "Wbu")
    encoder = {
        "gates": tensors.take("F2_filtbank.W"),
        "frames": tensors.lstm("F2_birnn", inputs=32, width=64),
        "summary": {
            "matrix": {"kernel": kernel, "bias": bias.ravel()},
            "vector": {"kernel": vector.reshape(-1, 1)},
        },
    }
    params = {
        "encoder_spectrogram": encoder,
        "context": {"epochs": tensors.gru("LSTM")},  # It is a GRU, despite its name.
        "heads": {"Dense_0": tensors.dense("clf")},
    }
    fixed = {"encoder_spectrogram": {"shapes": tensors.take("F2_filtbank.S")[0]}}
    tensors.check_all_taken()
    return {"params": params, "batch_stats": fixed}
