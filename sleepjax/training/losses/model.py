"""The `model` and `batch` arguments that a loss function receives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
from jaxtyping import Array, Bool, Float, Int, Shaped

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import Phase
from sleepjax.layers import kan, kan_edges
from sleepjax.models.network import Network, Outputs
from sleepjax.models.variables import Tree
from sleepjax.training.data.covariates import Levels
from sleepjax.training.optimizers import UNCERTAINTY

PROJECTION = "projection"  # The key in `params` of the weights of a loss's projection head.
OPTIONAL_FIELDS = ("subject", "cohort", "covariates", "soft_labels")  # Of a `Batch`.


class Batch(NamedTuple):
    """The signals and labels of one training batch, as a loss function receives them.

    Attributes:
        signals: Sequences of preprocessed and augmented epochs.
        valid: False for padding, gaps and flat epochs.
        labels: For each head, the class number or the regression targets of each epoch.
        weights: For each head, the weight of each epoch in the loss. The weights include the class
            weights, are zero where there is no label, and sum to one.
        step: The number of steps that the phase has taken before this one, as an integer scalar.
        subject: The index of each epoch's subject in `model.levels.subject`. It is -1 for a
            synthetic epoch, and for a simulated one under `replay`.
        cohort: The index of each epoch's cohort in `model.levels.cohort`, or -1 in the same cases.
        covariates: The columns of `subjects.csv` that were named in `register_loss`. A column of
            numbers is float32, with NaN where the value is unknown. A column of text is an index
            into `model.levels.covariates[name]`, with -1 where the value is unknown.
        soft_labels: For each head that classifies, the probability of each class. For "stage" these
            are the scorers' shares if the data has them. Otherwise they are one-hot. They are zero
            where there is no label.

    Example:
        >>> def loss(model, batch, key):
        ...     log_p = jax.nn.log_softmax(model(batch.signals, batch.valid)["stage"])
        ...     truth = jax.nn.one_hot(batch.labels["stage"], log_p.shape[-1])
        ...     return -jnp.sum(batch.weights["stage"] * (truth * log_p).sum(-1))
    """

    signals: Float[Array, "batch sequence samples channels"]
    valid: Bool[Array, "batch sequence"]
    labels: dict[str, Array]
    weights: dict[str, Float[Array, "batch sequence"]]
    # A built-in loss receives these only if it reads them.
    step: Int[Array, ""] | None = None
    subject: Int[Array, "batch sequence"] | None = None
    cohort: Int[Array, "batch sequence"] | None = None
    covariates: Mapping[str, Shaped[Array, "batch sequence"]] = {}
    soft_labels: Mapping[str, Float[Array, "batch sequence classes"]] = {}


class Model:
    """The network with the weights of the current step, as a loss function receives it.

    A loss may call the model several times. Each call draws new dropout masks and updates the batch
    statistics.

    Attributes:
        phase: The settings of the phase that is being trained.
        objective: The weight of each head in the loss.
        levels: The names that the indices in a batch stand for: `subject`, `cohort`, and
            `covariates[name]` for a column of text.
        log_variances: The learned log variance of each head, if `uncertainty` is set.
        batch_stats: The statistics of batch normalisation after the calls so far.

    Example:
        >>> def loss(model, batch, key):  # Penalises disagreement between two dropout masks.
        ...     first = model(batch.signals, batch.valid)["stage"]
        ...     second = model(batch.signals, batch.valid)["stage"]
        ...     return model.objective["stage"] * jnp.mean((first - second) ** 2)
    """

    def __init__(
        self,
        network: Network,
        phase: Phase,
        objective: Mapping[str, float],
        projection: nn.Module | None,
        params: Tree,
        batch_stats: Tree,
        key: Array,
        levels: Levels | None = None,
    ) -> None:
        self.phase, self.objective, self.batch_stats = phase, objective, batch_stats
        self.levels, self._params = levels or Levels(), dict(params)
        self.log_variances = self._params.pop(UNCERTAINTY, {})
        self._projection_params = self._params.pop(PROJECTION, {})
        self._network, self._projection, self._key = network, projection, key
        self._penalties: list[Array | float] = []
        self._partial_calls = 0  # Of `classify`, which only completes a call of `embed`.

    def __call__(
        self,
        signals: Float[Array, "batch sequence samples channels"],
        valid: Bool[Array, "batch sequence"],
    ) -> Outputs:
        """Applies the whole network in training mode.

        Args:
            signals: Sequences of preprocessed epochs.
            valid: False for the epochs that the network should ignore.

        Returns:
            For each head, its logits or regressed values with the shape [batch, sequence, outputs].

        Example:
            >>> def loss(model, batch, key):
            ...     logits = model(batch.signals, batch.valid)["stage"]
            ...     return jnp.mean(logits**2)
        """
        return self._apply(signals, valid, train=True, frozen=self.phase.freeze_encoder)

    def embed(self, signals: Float[Array, "*any samples channels"]) -> Float[Array, "*any width"]:
        """Applies only the encoder, to each epoch separately.

        Args:
            signals: Preprocessed epochs, with any leading axes.

        Returns:
            A feature vector for each epoch.

        Example:
            >>> def loss(model, batch, key):  # Asks for features that ignore the polarity.
            ...     return jnp.mean((model.embed(batch.signals) - model.embed(-batch.signals)) ** 2)
        """
        epochs = signals.reshape(-1, *signals.shape[-2:])
        vectors = self._apply(epochs, train=not self.phase.freeze_encoder, method="encode")
        return vectors.reshape(*signals.shape[:-2], -1)

    def classify(
        self, vectors: Float[Array, "batch sequence width"], valid: Bool[Array, "batch sequence"]
    ) -> Outputs:
        """Applies the context and the heads, so that a loss need not run the encoder twice.

        Args:
            vectors: Feature vectors from `embed`.
            valid: False for the epochs that the network should ignore.

        Returns:
            The outputs of each head, as from a call of the model.

        Example:
            >>> def loss(model, batch, key):  # Keeps the features and the logits small.
            ...     vectors = model.embed(batch.signals)
            ...     logits = model.classify(vectors, batch.valid)["stage"]
            ...     return jnp.mean(vectors**2) + jnp.mean(logits**2)
        """
        self._partial_calls += 1
        return self._apply(vectors, valid, train=True, method="classify")

    def project(self, vectors: Float[Array, "*any width"]) -> Any:
        """Applies the module that was passed to `register_loss` as `projection`.

        Args:
            vectors: Feature vectors from `embed`.

        Returns:
            The output of the module.

        Example:
            >>> def loss(model, batch, key):  # For projection=nn.Dense(1). Predicts the amplitude.
            ...     predicted = model.project(model.embed(batch.signals))[..., 0]
            ...     return jnp.mean((predicted - batch.signals.std((2, 3))) ** 2)
        """
        if self._projection is None:
            raise SleepjaxError(
                f'The loss "{self.phase.loss}" calls model.project. Register it with a projection.'
            )
        return self._projection.apply({"params": self._projection_params}, vectors)

    @property
    def penalty(self) -> Array | float:
        """The network's regularisation penalty, averaged over the calls so far.

        It consists of the values sown into the collection "penalties" and of the penalties on KAN
        layers. The training step adds it to the loss, so a loss function should not.
        """
        return sum(self._penalties) / max(len(self._penalties) - self._partial_calls, 1)

    def _apply(self, *inputs: Array, **options: Any) -> Any:
        calls, phase = len(self._penalties), self.phase
        watched = [kan.INPUTS] if phase.kan_l1 or phase.kan_entropy else []
        outputs, changed = self._network.apply(
            {"params": self._params, "batch_stats": self.batch_stats},
            *inputs,
            branch=self.phase.branch,
            rngs={"dropout": jax.random.fold_in(self._key, calls) if calls else self._key},
            mutable=["batch_stats", "penalties", *watched],
            **options,
        )
        self.batch_stats = changed.get("batch_stats", {})
        penalty: Any = sum(jax.tree.leaves(changed.get("penalties", {})))
        for _, params, x in kan_edges.kan_layers(self._params, changed.get(kan.INPUTS, {})):
            l1, entropy = kan_edges.kan_penalty(params, x)
            penalty += phase.kan_l1 * l1 + phase.kan_entropy * entropy
        self._penalties.append(penalty)
        return outputs
