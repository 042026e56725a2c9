"""The built-in loss functions. They use the same interface as a custom loss."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from sleepjax.core.heads import is_regression
from sleepjax.core.settings import Augmentation
from sleepjax.training import objectives
from sleepjax.training.augment import augment
from sleepjax.training.losses.model import Batch, Model

# The contrastive loss's augmentations keep an epoch's rhythms, and vary what recorders differ in.
VIEWS = Augmentation(shift_s=10, gain_db=3, sign=0.5, tilt_db=3, mask_s=8, noise=0.3)


def supervised(model: Model, batch: Batch, key: Array) -> Array:
    """Returns the weighted sum of each head's cross-entropy, or Huber loss for regression."""
    outputs, smoothing = model(batch.signals, batch.valid), model.phase.label_smoothing
    losses = {
        head: objectives.head_loss(head, outputs[head], labels, batch.weights[head], smoothing)
        for head, labels in batch.labels.items()
    }
    return objectives.total_loss(losses, model.objective, model.log_variances)


def soft_cross_entropy(model: Model, batch: Batch, key: Array) -> Array:
    """Returns the `supervised` loss, with the scorers' shares as the targets."""
    return supervised(model, batch._replace(labels={**batch.labels, **batch.soft_labels}), key)


def focal(model: Model, batch: Batch, key: Array, *, gamma: float = 2.0) -> Array:
    """Returns the focal loss (Lin et al., 2017), a cross-entropy that down-weights easy epochs.

    An epoch whose true class has the probability p contributes -(1 - p)^γ · log p.
    """
    outputs, total = model(batch.signals, batch.valid), jnp.zeros(())
    for head, labels in batch.labels.items():
        if is_regression(head):
            each = optax.huber_loss(outputs[head], labels).sum(-1)
        else:
            log_loss = optax.softmax_cross_entropy_with_integer_labels(outputs[head], labels)
            # At zero, a power below 1 would have an infinite gradient.
            each = jnp.maximum(1 - jnp.exp(-log_loss), 1e-12) ** gamma * log_loss
        total += model.objective[head] * jnp.sum(batch.weights[head] * each)
    return total


class Projection(nn.Module):
    """A two-layer perceptron that maps the encoder's features to the contrastive loss's space."""

    @nn.compact
    def __call__(self, vectors: Array) -> Array:
        return nn.Dense(64)(nn.relu(nn.Dense(128)(nn.LayerNorm()(vectors))))


def contrastive(model: Model, batch: Batch, key: Array, *, temperature: float = 0.2) -> Array:
    """Returns SimCLR's contrastive NT-Xent loss (Chen et al., 2020), which needs no labels.

    Each epoch is augmented twice. The loss is low if each of the two views is more similar to the
    other view than to the views of all other epochs in the batch.
    """
    views = [model.embed(augment(batch.signals, each, VIEWS)) for each in jax.random.split(key)]
    points = model.project(jnp.stack(views)).astype(jnp.float32)
    points = points.reshape(-1, points.shape[-1])
    points *= jax.lax.rsqrt(jnp.sum(points**2, axis=-1, keepdims=True) + 1e-12)
    count, valid = len(points), jnp.tile(batch.valid.ravel(), 2)
    is_candidate = valid & ~jnp.eye(count, dtype=bool)
    logits = jnp.where(is_candidate, points @ points.T / temperature, -1e9)
    partners = (jnp.arange(count) + count // 2) % count
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, partners)
    return jnp.where(valid, losses, 0).sum() / jnp.maximum(valid.sum(), 1)
