"""The registry of loss functions that a phase can name in its `loss` field."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from sleepjax.core.errors import SleepjaxError, check_choice, warn
from sleepjax.core.heads import HEADS
from sleepjax.core.registry import Registry
from sleepjax.core.settings import Settings, phase_prefix
from sleepjax.training.losses import shipped
from sleepjax.training.losses.model import OPTIONAL_FIELDS


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss function that a config can select by name, with the labels and the module it needs.

    Attributes:
        function: Computes a scalar, and optionally named terms, from (model, batch, key).
        labels: The names of the output heads, such as "stage", whose labels the function needs.
            None means the heads that have a loss weight in the config field `objective`.
        projection: An optional module, such as the projection head of a contrastive loss, that is
            trained together with the network and then discarded.
        covariates: The columns of `subjects.csv` that the function reads.
        reads: Which of the optional fields of a `Batch` are loaded for the function.
    """

    function: Callable[..., Any]
    labels: tuple[str, ...] | None = None
    projection: nn.Module | None = None
    covariates: tuple[str, ...] = ()
    reads: tuple[str, ...] = OPTIONAL_FIELDS

    @property
    def needs_labels(self) -> bool:
        return self.labels != ()


LOSSES = Registry(
    "loss",
    {
        "supervised": Loss(shipped.supervised, reads=()),
        "soft_cross_entropy": Loss(shipped.soft_cross_entropy, reads=("soft_labels",)),
        "focal": Loss(shipped.focal, reads=()),
        "contrastive": Loss(shipped.contrastive, (), shipped.Projection(), reads=()),
    },
    lambda loss: loss.function,
)


def register_loss(
    name: str,
    loss: Callable[..., Any],
    labels: Sequence[str] | None = None,
    *,
    covariates: Sequence[str] = (),
    projection: nn.Module | None = None,
) -> None:
    """Registers a custom loss function, so that the `loss` field of any phase can name it.

    The registration lasts for this process. Other processes need `--import`.

    Args:
        name: The name to use in a config. It must differ from the names of the built-in losses.
            Registering a name again replaces its loss.
        loss: A function of (model, batch, key). It returns a scalar, or a scalar and a dictionary
            of named scalars to log. Its keyword-only parameters become the config fields
            `loss_options.NAME`. docs/losses.md lists what `model` and `batch` offer.
        labels: The heads whose labels the loss needs. The default is the heads in the phase's
            `objective`. With an empty list, the batches also contain unscored epochs.
        covariates: The columns of `subjects.csv` to put into `batch.covariates`.
        projection: A Flax module that `model.project` applies to the encoder's feature vectors.
            It is trained during the phase, and discarded afterwards.

    Returns:
        None.

    Raises:
        SleepjaxError: If the name belongs to a built-in loss, or `labels` names an unknown head.

    Example:
        >>> def brier(model, batch, key):
        ...     p = jax.nn.softmax(model(batch.signals, batch.valid)["stage"])
        ...     error = (p - jax.nn.one_hot(batch.labels["stage"], p.shape[-1])) ** 2
        ...     return (batch.weights["stage"] * error.sum(-1)).sum()
        >>> sleepjax.register_loss("brier", brier, labels=["stage"])
    """
    heads = (labels,) if isinstance(labels, str) else labels
    for head in heads or ():
        check_choice("A name in labels", head, HEADS)
    columns = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    LOSSES.add(name, Loss(loss, None if heads is None else tuple(heads), projection, columns))


def value_and_terms(name: str, returned: Any) -> tuple[jax.Array, dict[str, jax.Array]]:
    """Checks what the loss with this name has returned, and returns its value and its terms."""
    has_terms = isinstance(returned, tuple) and len(returned) == 2
    value, terms = returned if has_terms else (returned, {})
    if not (isinstance(value, jax.Array) and value.shape == ()):
        given = f"an array of shape {value.shape}" if hasattr(value, "shape") else "no array"
        raise SleepjaxError(
            f'The loss "{name}" returns {given}. Return one number, such as a sum, or that number '
            "and a dictionary of terms."
        )
    if not (isinstance(terms, Mapping) and all(isinstance(key, str) for key in terms)):
        raise SleepjaxError(
            f'The second value that the loss "{name}" returns must be a dictionary of named '
            'numbers, such as {"stage": stage_loss}.'
        )
    for key, term in terms.items():
        if not (jnp.isscalar(term) and not isinstance(term, str)):
            raise SleepjaxError(
                f'The term "{key}" of the loss "{name}" must be one number, such as a mean.'
            )
    return value.astype(jnp.float32), {key: jnp.float32(term) for key, term in terms.items()}


def check_losses(settings: Settings) -> None:
    """Warns if an option has no effect on a phase's loss, or if the last loss trains no head."""
    for name, phase in settings.phases_to_run().items():
        prefix = phase_prefix(name)
        ignores_options = phase.loss in ("focal", "contrastive")
        if ignores_options and (phase.uncertainty or phase.label_smoothing):
            warn(f'{prefix}.uncertainty and label_smoothing have no effect on "{phase.loss}".')
        if name == "train" and phase.loss == "contrastive":
            warn(
                'The loss "contrastive" trains no head, so as train.loss it scores at chance '
                "level. Use it in a phase under pretrain, or fine-tune the result."
            )


def custom_losses(settings: Settings) -> dict[str, str]:
    """Returns a digest of the source code of each custom loss that a config uses, by name."""
    names = {phase.loss for phase in settings.phases_to_run().values()} - LOSSES.built_in
    return {name: LOSSES.source_of(name) for name in sorted(names)}
