"""The direction of a step, from Optax, and its size, from the host."""

import math
from typing import Any

import optax
from ml_collections import ConfigDict

OPTIMIZERS = ("adam", "adamw", "adamax", "sgd")
SCHEDULES = ("constant", "cosine", "exponential", "plateau")
UNCERTAINTY = "uncertainty"


def direction(phase: ConfigDict) -> Any:
    """Everything but the learning rate, so that one compiled step serves every schedule."""
    parts = []
    if phase.clip_norm:
        clip = optax.clip_by_global_norm(phase.clip_norm)
        parts.append(optax.masked(clip, lambda tree: {name: name != UNCERTAINTY for name in tree}))
    if phase.clip_value:
        parts.append(optax.clip(phase.clip_value))
    if phase.weight_decay and phase.optimizer != "adamw":
        parts.append(optax.add_decayed_weights(phase.weight_decay))
    if phase.optimizer != "sgd":
        scale = optax.scale_by_adamax if phase.optimizer == "adamax" else optax.scale_by_adam
        parts.append(scale(eps=phase.epsilon))
    if phase.weight_decay and phase.optimizer == "adamw":
        parts.append(optax.add_decayed_weights(phase.weight_decay))
    chain = optax.chain(*parts)
    return optax.MultiSteps(chain, phase.accumulate) if phase.accumulate > 1 else chain


def learning_rate(phase: ConfigDict, step: int, steps_per_pass: int, plateaus: int) -> float:
    match phase.schedule:
        case "cosine":
            factor = (1 + math.cos(math.pi * step / (phase.passes * steps_per_pass))) / 2
        case "exponential":
            factor = phase.decay ** (step // steps_per_pass)
        case "plateau":
            factor = phase.decay**plateaus
        case _:
            factor = 1
    warmup = min(1, (step + 1) / max(phase.warmup_steps, 1))
    return warmup * max(
        phase.learning_rate * factor, min(phase.min_learning_rate, phase.learning_rate)
    )
