"""Answers questions about a config's network and losses by tracing them, without any data."""

import functools
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from sleepjax.core.errors import collect_warnings
from sleepjax.core.heads import HEADS
from sleepjax.core.settings import Phase, Settings
from sleepjax.experiment.checks.networks import network_and_shape
from sleepjax.experiment.provenance.device_parts import abstract_state
from sleepjax.experiment.provenance.programs import Trace
from sleepjax.models.variables import Tree, Variables, abstract_variables, initialise, is_encoder
from sleepjax.training.data.batches import examples_per_batch
from sleepjax.training.data.covariates import Levels
from sleepjax.training.losses import LOSSES
from sleepjax.training.losses.model import Batch
from sleepjax.training.phase import initial_projection, lacks_branch
from sleepjax.training.state import Learner, abstract_batch
from sleepjax.training.step import loss_of


class TracedNetwork:
    """A config's network, traced with JAX to find out which settings affect it.

    Nothing is compiled. Each trace is made when it is first needed, and then cached.
    """

    def __init__(self, settings: Settings) -> None:
        with collect_warnings():  # The run will show the warnings.
            self.network, self.shape = network_and_shape(settings)
        self._phases = settings.phases_to_run()
        runnable = [p for p in self._phases.values() if not lacks_branch(self.network, p)]
        self._branches = sorted({phase.branch for phase in runnable})
        # Takes a branch, or "" for all, and returns the shapes of its variables and outputs.
        self._shapes = functools.cache(lambda b: abstract_variables(self.network, self.shape, b))
        self._loss = functools.cache(self._trace_loss)

    def has_head(self, head: str) -> bool:
        return head in self._shapes("")[1]

    def has_encoder_weights(self, phase: Phase) -> bool:
        return any(map(is_encoder, self._shapes(phase.branch)[0]["params"]))

    def trains_a_kan(self, phase: Phase) -> bool:
        params = Learner(self.network, phase, {}).trainable(self._shapes(phase.branch)[0]["params"])
        return any(path[-1] in ("spline", "mix") for path in traverse_util.flatten_dict(params))

    def has_movable_grid(self, phase: Phase) -> bool:
        params = self._shapes(phase.branch)[0]["params"]
        return any(path[-1] == "centre" for path in traverse_util.flatten_dict(params))

    def objective(self, phase: Phase) -> dict[str, float]:
        """Returns the loss weight of each network output, such as "stage", in one training phase.

        A phase is a pretraining or the main training. The result lists the outputs that the phase
        trains, assuming that the dataset has labels for all of them.
        """
        needed, outputs = LOSSES[phase.loss].labels, self._shapes(phase.branch)[1]
        heads = needed or [head for head in HEADS if phase.objective.get(head)]
        return {head: phase.objective.get(head, 0.0) for head in heads if head in outputs}

    def has_same_loss(self, other: "TracedNetwork", phase: str) -> bool:
        """Returns whether the named phase computes the same loss in both configs."""
        return self._loss(phase).equals(other._loss(phase))

    def is_same_network(self, other: "TracedNetwork") -> bool:
        """Returns whether both configs give the same initial weights, outputs and gradients."""
        # The quickest comparisons come first, since most sizes show in them.
        traits = ("sequence", "baseline", "attribution", "any_channels")
        return (
            all(getattr(self.network, name) == getattr(other.network, name) for name in traits)
            and self._initialisation.equals(other._initialisation)
            and self._training.equals(other._training)
        )

    @functools.cached_property
    def _initialisation(self) -> Trace:
        """Returns the trace of the network's initialisation, which includes a forward pass."""
        draw = functools.partial(initialise, self.network, self.shape)
        return Trace(lambda seed: [draw(branch, seed) for branch in self._branches], np.uint32(0))

    @functools.cached_property
    def _training(self) -> Trace:
        """Returns a summary of the JAX operations that compute the network's gradient.

        The network is traced in training mode, so the summary also covers dropout, updates of batch
        statistics and regularisation penalties.
        """
        like = abstract_batch(Learner(self.network, Phase(), {}), 2, self.shape, {})

        def train(params: Tree, others: Variables, batch: Batch, branch: str) -> Any:
            options: dict[str, Any] = {"rngs": {"dropout": jax.random.key(0)}, "mutable": True}
            variables, inputs = others | {"params": params}, (batch.signals, batch.valid)
            found = self.network.apply(variables, *inputs, train=True, branch=branch, **options)
            return sum(array.sum() for array in jax.tree.leaves(found[0])), found

        def gradients(variables: list[Variables], batch: Batch) -> list[Any]:
            gradient = jax.grad(train, has_aux=True)
            pairs = zip(variables, self._branches, strict=True)
            return [gradient(each["params"], each, batch, branch) for each, branch in pairs]

        return Trace(gradients, [self._shapes(branch)[0] for branch in self._branches], like)

    def _trace_loss(self, name: str) -> Trace:
        phase = self._phases[name]
        projection = initial_projection(self.network, phase, self.shape, seed=0)
        objective, levels = self.objective(phase), Levels(subject=("a", "b"), cohort=("a", "b"))
        learner = Learner(self.network, phase, objective, projection=projection, levels=levels)
        variables, outputs = self._shapes(phase.branch)
        rows = examples_per_batch(name, phase, learner.sequence) // phase.accumulate

        def loss(state: Any, batch: Batch) -> jax.Array:
            return loss_of(learner, {}, state, batch, jax.random.key(0))[0]

        batch = abstract_batch(learner, rows, self.shape, outputs)
        return Trace(loss, abstract_state(learner, variables), batch)
