"""The optimisers that `train.optimizer` can name, and the update of the weights in a step."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.registry import REQUIRED, Registry
from sleepjax.core.settings import Phase
from sleepjax.models.variables import Tree

UNCERTAINTY = "uncertainty"  # The key in `params` of the learned weights of the losses.


def adam(learning_rate: Any, *, epsilon: float, b1: float = 0.9, b2: float = 0.999) -> Any:
    return optax.adam(learning_rate, b1, b2, epsilon)


def adamw(
    learning_rate: Any, *, epsilon: float, weight_decay: float, b1: float = 0.9, b2: float = 0.999
) -> Any:
    return optax.adamw(learning_rate, b1, b2, epsilon, weight_decay=weight_decay)


def adamax(learning_rate: Any, *, epsilon: float, b1: float = 0.9, b2: float = 0.999) -> Any:
    return optax.adamax(learning_rate, b1, b2, epsilon)


def sgd(learning_rate: Any, *, momentum: float = 0.0, nesterov: bool = False) -> Any:
    return optax.sgd(learning_rate, momentum or None, nesterov)


def _is_optimizer(name: str, member: Any) -> bool:
    """Returns whether a member of Optax is a function that takes a learning rate first."""
    # DP-SGD needs the gradient of each example, which the training step does not compute.
    if not inspect.isfunction(member) or name.startswith(("_", "scale_", "dpsgd")):
        return False
    return next(iter(inspect.signature(member).parameters), "").endswith("learning_rate")


def _from_optax(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns an optimiser of Optax as a function whose further parameters are keyword-only.

    They then become options, except that `weight_decay` receives `train.weight_decay`.
    """
    rate, *others = inspect.signature(function).parameters.values()

    def build(learning_rate: Any, **options: Any) -> Any:
        return function(learning_rate, **options)

    keywords = [
        each.replace(
            kind=each.KEYWORD_ONLY,
            default=REQUIRED if each.name == "weight_decay" else each.default,
        )
        for each in others
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    ]
    build.__signature__ = inspect.Signature([rate, *keywords])  # type: ignore[attr-defined]
    return build


OPTIMIZERS: Registry[Callable[..., Any]] = Registry(
    "optimizer",
    {"adam": adam, "adamw": adamw, "adamax": adamax, "sgd": sgd},
    borrowed={
        name: _from_optax(member)
        for name, member in [*inspect.getmembers(optax), *inspect.getmembers(optax.contrib)]
        if _is_optimizer(name, member)
    },
)


def register_optimizer(name: str, build: Callable[..., Any]) -> None:
    """Registers an optimiser, so that the `optimizer` field of any phase can name it.

    Gradient clipping, decoupled weight decay and accumulation are added around it, as the config
    asks.

    Args:
        name: The name to use in a config. It cannot be `adam`, `adamw`, `adamax` or `sgd`.
        build: A function of the learning rate that returns an Optax `GradientTransformation`. The
            rate is a JAX scalar that already follows the schedule. The function's keyword-only
            parameters become the config fields `optimizer_options.NAME`.

    Returns:
        None.

    Example:
        >>> import optax
        >>> sleepjax.register_optimizer("my_lion", lambda rate, *, b1=0.9: optax.lion(rate, b1))
    """
    OPTIMIZERS.add(name, build)


def transformation(phase: Phase, learning_rate: Any) -> Any:
    """Returns the optimiser of a phase, with its clipping, weight decay and accumulation."""
    parts = []
    if phase.clip_norm:
        clip = optax.clip_by_global_norm(phase.clip_norm)
        parts.append(optax.masked(clip, lambda tree: {name: name != UNCERTAINTY for name in tree}))
    if phase.clip_value:
        parts.append(optax.clip(phase.clip_value))
    optimizer = OPTIMIZERS.bind(phase.optimizer, phase)(learning_rate)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise SleepjaxError(
            f'The function of the optimizer "{phase.optimizer}" returned a '
            f"{type(optimizer).__name__}. It must return an Optax GradientTransformation."
        )
    decay = 0 if OPTIMIZERS.reads(phase.optimizer, "weight_decay") else phase.weight_decay
    if phase.optimizer in OPTIMIZERS.built_in:  # As in PyTorch, the decay joins their gradient.
        parts += [optax.add_decayed_weights(decay), optimizer] if decay else [optimizer]
    else:
        parts.append(_storable(optimizer))
        parts += [optax.add_decayed_weights(-learning_rate * decay)] if decay else []
    chain = optax.chain(*parts)
    return optax.MultiSteps(chain, phase.accumulate) if phase.accumulate > 1 else chain


def _storable(optimizer: Any) -> Any:
    """Returns the optimiser with a state that a checkpoint can store.

    In that state, integers replace each random key, and a zero replaces each empty array.
    """
    inner = optax.with_extra_args_support(optimizer)

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)

    def stored(leaf: Any) -> Any:
        if is_key(leaf):
            return jax.random.key_data(leaf)
        return leaf if np.size(leaf) else jnp.zeros(())

    def restored(like: Any, leaf: Any) -> Any:
        if is_key(like):
            return jax.random.wrap_key_data(leaf)
        return leaf if like.size else jnp.zeros(like.shape, like.dtype)

    def init(params: Any) -> Any:
        return jax.tree.map(stored, inner.init(params))

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        state = jax.tree.map(restored, jax.eval_shape(inner.init, params), state)
        updates, state = inner.update(updates, state, params, **extra_args)
        return updates, jax.tree.map(stored, state)

    return optax.GradientTransformationExtraArgs(init, update)


def initial_state(phase: Phase, params: Tree) -> Any:
    """Returns the state of a phase's optimiser before the first step."""
    initialise = transformation(phase, np.float32(phase.learning_rate)).init
    is_abstract = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(params))
    if is_abstract or phase.optimizer in OPTIMIZERS.built_in:  # Ours start at zero.
        shapes = jax.eval_shape(initialise, params)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.device_get(jax.jit(initialise)(params))


def updated(
    phase: Phase,
    params: Tree,
    gradients: Tree,
    opt_state: Any,
    learning_rate: Any,
    factor_of: Callable[[str], float],
    *,
    value: jax.Array,
    value_fn: Callable[[Tree], jax.Array],
) -> tuple[Tree, Any]:
    """Returns the parameters and the optimiser's state after one step.

    Args:
        phase: The training settings.
        params: The parameters to update, by top-level module.
        gradients: Their gradients.
        opt_state: The optimiser's state.
        learning_rate: The learning rate of this step.
        factor_of: Returns the factor by which the update of a top-level module is multiplied.
        value: The loss, which optimisers such as Polyak's read.
        value_fn: Computes the loss for other parameters, for a line search or a Hessian.
    """
    # Our optimisers are linear in the rate, so it is applied afterwards, with the module's factor.
    # The other order would round differently, and change the weights that a seed gives.
    is_linear = phase.optimizer in OPTIMIZERS.built_in
    inner_rate, outer_rate = (1.0, learning_rate) if is_linear else (learning_rate, 1.0)
    update = transformation(phase, inner_rate).update
    extras = {"value": value, "grad": gradients, "obj_fn": value_fn}
    # A line search passes on to this function each extra argument that it does not know.
    extras["value_fn"] = lambda params, obj_fn: obj_fn(params)
    if phase.accumulate > 1:
        extras = {}  # They would describe only the last micro-batch.
    try:
        updates, opt_state = update(gradients, opt_state, params, **extras)
    except (TypeError, ValueError) as error:
        if not extras and re.search(r"\b(value|value_fn|obj_fn)\b", str(error)):
            raise SleepjaxError(
                f'The optimizer "{phase.optimizer}" reads the loss of the whole batch, which '
                "gradient accumulation does not compute. Set accumulate to 1."
            ) from error
        raise
    moved = {}
    for name, change in updates.items():
        rate = outer_rate * factor_of(name)
        moved[name] = jax.tree.map(lambda w, u, rate=rate: w + rate * u, params[name], change)
    return moved, opt_state


def gradient_norm(gradients: Tree, opt_state: Any) -> jax.Array:
    """Returns the norm of the mean gradient of a batch's micro-batches so far, before clipping."""
    if isinstance(opt_state, optax.MultiStepsState):
        share = 1 / (opt_state.mini_step + 1)
        gradients = optax.incremental_update(gradients, opt_state.acc_grads, share)
    return optax.tree.norm(gradients)
