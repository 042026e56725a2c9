"""Optimisers, schedules and augmentations by name, against Optax and NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sleepjax
from sleepjax.core.settings import Augmentation, Phase
from sleepjax.training import optimizers
from sleepjax.training.augment import AUGMENTATIONS, augment_for
from sleepjax.training.optimizers import OPTIMIZERS
from sleepjax.training.schedule import Schedule

RNG = np.random.default_rng(0)
PARAMS = {"a": {"kernel": RNG.normal(size=(4, 3)).astype("f4")}, "b": np.ones(3, "f4")}
SIGNALS = RNG.normal(size=(4, 2, 300, 2)).astype("f4")
RATES = (0.02, 0.01, 0.03)


def loss(params):
    return sum(((leaf - 0.5) ** 2).sum() for leaf in jax.tree.leaves(params))


def trained(phase, factors=None):
    @jax.jit
    def step(params, state, rate):
        value, gradients = jax.value_and_grad(loss)(params)
        inputs = params, gradients, state, rate, lambda name: (factors or {}).get(name, 1.0)
        return optimizers.updated(phase, *inputs, value=value, value_fn=loss)

    params, state = PARAMS, optimizers.initial_state(phase, PARAMS)
    for rate in RATES:
        # As a checkpoint does, this converts every array of the state to NumPy.
        params, state = jax.tree.map(np.asarray, step(params, state, np.float32(rate)))
    return params


def by_optax(optimizer):
    params, state = PARAMS, optimizer.init(PARAMS)
    for _ in RATES:
        updates, state = jax.jit(optimizer.update)(jax.grad(loss)(params), state, params)
        params = optax.apply_updates(params, updates)
    return params


def scheduled(count):
    return jnp.array(RATES)[count]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"optimizer": "lion"}, optax.lion(scheduled, weight_decay=0)),
        (
            {"optimizer": "lion", "weight_decay": 0.5, "optimizer_options": {"b1": 0.2}},
            optax.lion(scheduled, b1=0.2, weight_decay=0.5),
        ),
        # Its state does not start at zero, and it has no weight decay of its own.
        (
            {"optimizer": "adagrad", "weight_decay": 0.5},
            optax.chain(
                optax.scale_by_rss(),
                optax.add_decayed_weights(0.5),
                optax.scale_by_learning_rate(scheduled),
            ),
        ),
        (
            {"optimizer": "noisy_sgd", "optimizer_options": {"key": 3}},
            optax.noisy_sgd(scheduled, key=3),
        ),
        # Its update is not proportional to the learning rate.
        ({"optimizer": "lars"}, optax.lars(scheduled)),
        ({"optimizer": "sgd", "optimizer_options": {"momentum": 0.9}}, optax.sgd(scheduled, 0.9)),
    ],
)
def test_an_optimiser_by_name_takes_the_steps_of_optax(fields, expected):
    pairs = zip(*map(jax.tree.leaves, (trained(Phase(**fields)), by_optax(expected))), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Specifying a key", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", list(OPTIMIZERS))
def test_every_optimiser_lowers_a_loss(name):
    assert loss(trained(Phase(optimizer=name, learning_rate=0.02))) < loss(PARAMS)
    state = optimizers.initial_state(Phase(optimizer=name), PARAMS)
    assert all(leaf.size for leaf in jax.tree.leaves(state)), "Orbax cannot store an empty array."


@pytest.mark.parametrize("name", ["polyak_sgd", "lbfgs", "momo", "sophia"])
def test_an_optimiser_that_reads_the_loss_refuses_accumulation(name):
    with pytest.raises(sleepjax.SleepjaxError, match="Set accumulate to 1"):
        trained(Phase(optimizer=name, accumulate=2))


def test_the_encoder_rate_scales_the_update_of_a_registered_optimiser():
    sleepjax.register_optimizer("lion", lambda rate, *, b1=0.9: optax.lion(rate, b1, 0.99, None, 0))
    moved = trained(Phase(optimizer="lion"), {"b": 0.1})
    np.testing.assert_allclose(moved["b"], 1 - 0.1 * sum(RATES), rtol=1e-6)
    assert OPTIMIZERS.is_custom("lion") and not OPTIMIZERS.is_custom("yogi")


def test_the_gradient_norm_under_accumulation_is_that_of_the_whole_batch():
    phase, parts = Phase(accumulate=3), RNG.normal(size=(3, 5)).astype("f4")
    params = {"a": np.zeros(5, "f4")}
    state = optimizers.initial_state(phase, params)
    for part in parts:
        norm = optimizers.gradient_norm({"a": part}, state)
        inputs = params, {"a": part}, state, 0.1, lambda _: 1
        state = optimizers.updated(phase, *inputs, value=None, value_fn=None)[1]
    assert norm == pytest.approx(np.linalg.norm(parts.mean(axis=0)), rel=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda steps, *, floor=0.1: optax.linear_schedule(1, floor, steps),
        lambda steps, *, floor=0.1: lambda step: 1 - (1 - floor) * step / steps,
        lambda steps, *, floor=0.1: lambda i: jnp.ones(()) - (1 - floor) * i / steps if i else 1,
    ],
)
def test_a_registered_schedule_is_a_factor_under_the_warm_up_and_the_floor(build):
    sleepjax.register_schedule("linear", build)
    phase = Phase(schedule="linear", schedule_options={"floor": 0.0}, passes=2, learning_rate=0.5)
    schedule = Schedule(dataclasses.replace(phase, warmup_steps=2, min_learning_rate=0.12), 5)
    rates = [schedule.learning_rate(step, 0) for step in range(10)]
    np.testing.assert_allclose(rates, [0.25, 0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.12, 0.12])


def test_a_schedule_from_optax_is_not_called_in_each_step():
    calls = []

    def counted(steps):
        return lambda step: calls.append(step) or optax.cosine_decay_schedule(1, steps)(step)

    sleepjax.register_schedule("counted", counted)
    schedule = Schedule(Phase(schedule="counted", passes=1), 100)
    rates = [schedule.learning_rate(step, 0) for step in range(100)]
    assert rates[50] == pytest.approx(5e-4) and len(calls) < 5


@pytest.mark.parametrize("build", [lambda _: 0.5, lambda _: lambda i: -1, lambda _: lambda i: None])
def test_a_schedule_that_gives_no_factor_is_an_error(build):
    sleepjax.register_schedule("odd", build)
    with pytest.raises(sleepjax.SleepjaxError, match=r'schedule "odd" return.*must return'):
        Schedule(Phase(schedule="odd"), 5).learning_rate(0, 0)


def test_named_augmentations_follow_the_amounts_in_order_with_keys_of_their_own():
    keys = []
    sleepjax.register_augmentation("add", lambda x, key, *, size=1.0: keys.append(key) or x + size)
    sleepjax.register_augmentation("double", lambda x, key: keys.append(key) or 2 * x)
    phase = Phase(
        augment=Augmentation(sign=1), augmentations="add, double", augmentation_options={"size": 3}
    )
    key = jax.random.key(0)
    np.testing.assert_allclose(augment_for(phase, SIGNALS, key), 2 * (3 - SIGNALS), rtol=1e-6)
    used = [key, jax.random.fold_in(key, 0), jax.random.fold_in(key, 1), *keys]
    assert len({tuple(jax.random.key_data(each).tolist()) for each in used}) == 5


@pytest.mark.parametrize("name", sorted(AUGMENTATIONS.built_in))
def test_a_built_in_augmentation_works_by_its_name(name):
    many = np.tile(SIGNALS, (8, 1, 1, 1))
    changed = augment_for(Phase(augmentations=name), many, jax.random.key(0))
    assert np.isfinite(changed).all() and not np.allclose(changed, many)


def test_an_augmentation_that_changes_the_shape_is_an_error():
    sleepjax.register_augmentation("crop", lambda x, key: x[:, :, 1:])
    with pytest.raises(sleepjax.SleepjaxError, match=r'"crop" must return.*\(4, 2, 300, 2\)'):
        augment_for(Phase(augmentations="crop"), SIGNALS, jax.random.key(0))
