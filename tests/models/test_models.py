import dataclasses
import functools
import inspect
import re

import jax
import numpy as np
import pytest

from sleepjax import load_config
from sleepjax.config.fields import flatten, settings_of
from sleepjax.models import MODELS, Task, build_network
from sleepjax.models.variables import abstract_variables, count_parameters, init_variables
from sleepjax.training.losses.model import Batch
from sleepjax.training.state import Learner
from sleepjax.training.step import loss_of
from tests.support import runs


def shapes(spec, fields=None):
    """Returns the shapes of the variables and of the outputs of a config's network."""
    config = load_config(spec, fields)
    settings = settings_of(config)
    task = Task(config.signal.rate_hz, beat_intervals=config.signal.beat_intervals)
    shape = settings.signal.shape(len(config.data.channels.split(",")))
    return abstract_variables(build_network(settings.model, task), shape)


@pytest.mark.parametrize(
    ("name", "fields", "count"),
    [
        ("kaleep", {}, 1_508_357),
        ("kaleep:paper", {}, 1_845_317),
        ("tasa", {}, 213_894),
        ("fftcn:paper", {}, 1_187_701),
        ("vit", {}, 2_036_489 - 2_002_432 + 1_996_288),
    ],
)
def test_the_published_sizes_have_the_published_counts(name, fields, count):
    assert count_parameters(shapes(name, fields)[0]) == count


def test_the_vits_trunk_has_its_count():
    assert count_parameters({"params": shapes("vit")[0]["params"]["encoder_patches"]}) == 1_996_288


def test_ecg_sleepnet_has_its_count_with_batch_statistics_and_the_kans_share():
    released, with_kan = (
        shapes("ecg_sleepnet:paper", {"model.head": head})[0] for head in ("mlp", "kan")
    )
    assert sum(np.prod(leaf.shape) for leaf in jax.tree.leaves(released)) == 4_140_421
    assert count_parameters(with_kan) - count_parameters(released) == 115_968


def test_fftcn_as_described_fuses_816_features():
    assert shapes("fftcn")[0]["params"]["context"]["Dense_0"]["kernel"].shape == (816, 128)


@pytest.mark.parametrize(
    ("name", "fields", "gone"),
    [
        ("kaleep", {"model.without": "coarse"}, "Conv_3"),
        ("kaleep", {"model.without": "kan"}, "KAN_"),
        ("kaleep", {"model.without": "lstm"}, "BiLSTM"),
        ("kaleep", {"model.without": "attention"}, "query"),
        ("fftcn", {"model.keep_branches": "raw"}, "encoder_wavelet"),
        ("ecg_sleepnet", {"model.moments_dense": False}, "encoder_moments.Dense_0"),
    ],
)
def test_a_part_that_is_switched_off_has_no_parameters(name, fields, gone):
    whole, less = (" ".join(flatten(shapes(f"{name}:demo", f)[0])) for f in ({}, fields))
    assert gone in whole and gone not in less


@pytest.mark.parametrize("name", runs.MODELS)
def test_a_models_file_states_the_parameter_count_of_its_default_config(name):
    header = inspect.getmodule(MODELS[name]).__doc__
    assert f"has {count_parameters(shapes(name)[0]):,} parameters" in header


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


@pytest.mark.parametrize("name", runs.marked_slow(runs.MODELS, "fftcn", "ecg_sleepnet"))
def test_every_parameter_gets_a_gradient_in_every_phase(name):
    fields = {"nightjar": {"model.raw": True}, "robustsleepnet": {"data.channels": "eeg,eog"}}
    config = runs.quick(name, fields.get(name))
    settings, rng = settings_of(config), np.random.default_rng(0)
    network = build_network(settings.model, Task(settings.signal.rate_hz))
    shape = (settings.signal.samples, len(settings.data.channels.split(",")))
    for phase in settings.phases_to_run().values():
        objective = {head: weight for head, weight in phase.objective.items() if weight}
        learner = Learner(network, phase, objective)
        state, rows = (
            learner.init_state(init_variables(network, shape, 0, phase.branch)),
            (8, learner.sequence),
        )
        labels = {
            head: rng.random((*rows, 2), "f4") if head == "moments" else rng.integers(2, size=rows)
            for head in objective
        }
        weights = dict.fromkeys(objective, np.full(rows, 1 / np.prod(rows), "f4"))
        batch = Batch(rng.standard_normal(rows + shape, "f4"), np.ones(rows, bool), labels, weights)
        gradient = jax.jit(jax.grad(functools.partial(loss_of, learner), has_aux=True))
        found = flatten(gradient(state.params, state, batch, jax.random.key(0))[0])
        assert all(np.isfinite(values).all() for values in found.values())
        if idle := [key for key, values in found.items() if not np.any(values)]:
            # Batch normalisation cancels a convolution's bias, unless the encoder is frozen.
            assert all(re.fullmatch(r"encoder_[\w.]+\.Conv_\d+\.bias", key) for key in idle)
            frozen = Learner(network, dataclasses.replace(phase, freeze_encoder=True), objective)
            gradient = jax.jit(jax.grad(functools.partial(loss_of, frozen), has_aux=True))
            found = flatten(gradient(state.params, state, batch, jax.random.key(0))[0])
            assert all(np.any(found[key]) for key in idle)
