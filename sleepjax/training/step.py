"""One training step: `jax.jit` over the `data` mesh, with a donated state."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict

from sleepjax.core.errors import SleepjaxError
from sleepjax.models.network import Network
from sleepjax.training import objectives, optimizers
from sleepjax.training.augment import augment
from sleepjax.training.devices import Devices
from sleepjax.training.optimizers import UNCERTAINTY

Tree = dict[str, Any]
COLLECTIONS = ("params", "batch_stats")


def _is_encoder(module: str) -> bool:
    return module.startswith("encoder_")


def _initialise(
    network: Network, shape: tuple[int, int], branch: str, seed: Array
) -> tuple[Tree, Tree]:
    x, valid = jnp.zeros((1, 1, *shape)), jnp.ones((1, 1), bool)
    key = jax.random.key(seed, impl="rbg")  # It compiles several times faster than the default.
    outputs, variables = network.init_with_output(key, x, valid, branch=branch)
    return {name: dict(variables.get(name, {})) for name in COLLECTIONS}, outputs


def blueprint(network: Network, shape: tuple[int, int], branch: str = "") -> tuple[Tree, Tree]:
    """The shapes of the variables and of the outputs."""
    try:
        return jax.eval_shape(functools.partial(_initialise, network, shape, branch), np.uint32(0))
    except (TypeError, ValueError, ZeroDivisionError, IndexError) as error:
        raise SleepjaxError(
            f"The sizes under config.model do not fit each other, or epochs of {shape[0]} samples: "
            f"{str(error).splitlines()[0][:200]}\nChange the sizes or signal.rate_hz."
        ) from error


def fresh_variables(network: Network, shape: tuple[int, int], seed: int, branch: str = "") -> Tree:
    initialise = jax.jit(lambda seed: _initialise(network, shape, branch, seed)[0])
    return jax.device_get(initialise(np.uint32(seed)))


def count_parameters(variables: Tree) -> int:
    return sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(variables["params"]))


class Step:
    """A phase's update of the state {"params", "batch_stats", "optimizer", "average"}."""

    def __init__(
        self,
        network: Network,
        phase: ConfigDict,
        objective: Mapping[str, float],
        precision: str,
        devices: Devices,
    ) -> None:
        self._network, self._phase, self._objective = network, phase, objective
        self._dtype, self._devices = jnp.dtype(precision), devices
        self._optimizer = optimizers.direction(phase)
        whole = devices.replicated
        self.update = jax.jit(
            self._update,
            in_shardings=(whole, devices.split, whole),
            out_shardings=whole,
            donate_argnums=0,
        )

    def start(self, variables: Tree) -> Tree:
        params = dict(variables["params"])
        if self._phase.uncertainty:
            params[UNCERTAINTY] = dict.fromkeys(self._objective, np.float32(0))
        shapes = jax.eval_shape(self._optimizer.init, self._trainable(params))
        optimizer = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        state = {"params": params, "batch_stats": variables["batch_stats"], "optimizer": optimizer}
        return self._devices.replicate(
            state | {"average": variables if self._phase.average else {}}
        )

    def variables(self, state: Tree) -> Tree:
        """The network's variables as they are evaluated and kept."""
        return state["average"] or self._current(state)

    def settings(self, seed: int, step: int, part: int, rate: float) -> Tree:
        """What changes from step to step. Only a batch's last part moves the average."""
        # The average starts short, so that it soon forgets the random weights.
        decay = min(self._phase.average, (1 + step) / (10 + step))
        return {
            "key": np.random.default_rng([seed, step, part]).integers(
                2**32, size=2, dtype=np.uint32
            ),
            "rate": np.float32(rate),
            "decay": np.float32(decay if part + 1 == self._phase.accumulate else 1),
        }

    def _current(self, state: Tree) -> Tree:
        params = {name: tree for name, tree in state["params"].items() if name != UNCERTAINTY}
        return {"params": params, "batch_stats": state["batch_stats"]}

    def _trainable(self, params: Tree) -> Tree:
        frozen = self._phase.freeze_encoder
        return {name: tree for name, tree in params.items() if not (frozen and _is_encoder(name))}

    def _loss(self, trainable: Tree, state: Tree, batch: Tree, key: Array) -> tuple[Array, Tree]:
        phase, params = self._phase, state["params"] | trainable
        log_variances = params.pop(UNCERTAINTY, {})
        params = jax.tree.map(lambda weights: weights.astype(self._dtype), params)
        outputs, changed = self._network.apply(
            {"params": params, "batch_stats": state["batch_stats"]},
            augment(batch["signals"], key, phase.augment),
            batch["valid"],
            train=True,
            branch=phase.branch,
            frozen=phase.freeze_encoder,
            rngs={"dropout": key},
            mutable=["batch_stats", "penalties"],
        )
        losses = {
            head: objectives.head_loss(
                outputs[head], labels, batch["weights"][head], phase.label_smoothing
            )
            for head, labels in batch["labels"].items()
        }
        penalty = sum(jax.tree.leaves(changed.get("penalties", {})))
        loss = objectives.total_loss(losses, self._objective, log_variances) + penalty
        return loss, changed.get("batch_stats", {})

    def _update(self, state: Tree, batch: Tree, settings: Tree) -> tuple[Tree, Array]:
        params, key = self._trainable(state["params"]), jax.random.wrap_key_data(settings["key"])
        (loss, stats), gradients = jax.value_and_grad(self._loss, has_aux=True)(
            params, state, batch, key
        )
        directions, optimizer = self._optimizer.update(gradients, state["optimizer"], params)
        for name, tree in directions.items():
            rate = settings["rate"] * (self._phase.encoder_rate if _is_encoder(name) else 1)
            params[name] = jax.tree.map(lambda w, d, rate=rate: w - rate * d, params[name], tree)
        state = state | {
            "params": state["params"] | params,
            "batch_stats": stats,
            "optimizer": optimizer,
        }
        if state["average"]:
            share = 1 - settings["decay"]
            state["average"] = jax.tree.map(
                lambda old, new: old + share * (new - old), state["average"], self._current(state)
            )
        return state, loss
