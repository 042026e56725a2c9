import jax
import numpy as np
import pytest

from sleepjax import load_config
from sleepjax.core.config import to_plain
from sleepjax.models import Task, build_network
from sleepjax.training.step import blueprint, count_parameters

RELEASED_FFTCN = {
    "model.raw_kernel": 8,
    "model.map_columns": 60,
    "model.map_widths": (32, 48, 64, 72),
}
RELEASED_ECG = {"model.recurrent": "gru", "model.transform": "stft", "model.head": "mlp"}


def shapes(spec, fields=None):
    config = load_config(spec, fields)
    network = build_network(to_plain(config)["model"], Task(config.signal.rate_hz))
    return blueprint(network, (30 * config.signal.rate_hz, len(config.data.channels.split(","))))


@pytest.mark.parametrize(
    ("name", "fields", "count"),
    [
        ("kaleep", {}, 1_508_357),
        ("kaleep", {"model.basis": "tanh"}, 1_845_317),
        ("tasa", {}, 213_894),
        ("fftcn", RELEASED_FFTCN, 1_187_701),
        ("vit", {}, 2_036_489 - 2_002_432 + 1_996_288),
    ],
)
def test_the_published_sizes_have_the_published_counts(name, fields, count):
    assert count_parameters(shapes(name, fields)[0]) == count


def test_the_vits_trunk_has_its_count():
    assert count_parameters({"params": shapes("vit")[0]["params"]["encoder_patches"]}) == 1_996_288


def test_ecg_sleepnet_has_its_count_with_batch_statistics_and_the_kans_share():
    released, with_kan = (
        shapes("ecg_sleepnet", RELEASED_ECG | {"model.head": head})[0] for head in ("mlp", "kan")
    )
    assert sum(np.prod(leaf.shape) for leaf in jax.tree.leaves(released)) == 4_140_421
    assert count_parameters(with_kan) - count_parameters(released) == 115_968


def test_fftcn_as_described_fuses_816_features():
    assert shapes("fftcn")[0]["params"]["context"]["Dense_0"]["kernel"].shape == (816, 128)


def test_nightjar_is_small():
    assert count_parameters(shapes("nightjar")[0]) <= 300_000


@pytest.mark.parametrize(
    ("name", "context"),
    [
        ("kaleep", "tcn"),
        ("tasa", "bilstm"),
        ("fftcn", "none"),
        ("vit", "tcn"),
        ("ecg_sleepnet", "attention"),
        ("nightjar", "bilstm"),
    ],
)
def test_any_encoder_takes_any_context_and_any_number_of_channels(name, context):
    outputs = shapes(f"{name}:small", {"model.context": context, "data.channels": "a,b,c,d,e"})[1]
    assert outputs["stage"].shape == (1, 1, 5)
