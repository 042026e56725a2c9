"""The arguments of one training step of a case, on the host."""

import math

import jax
import numpy as np

from benchmarks.cases import Case
from sleepjax.config.fields import settings_of
from sleepjax.models import network_of
from sleepjax.models.variables import init_variables
from sleepjax.training.losses.model import Batch
from sleepjax.training.state import Learner, TrainState


def example(case: Case) -> tuple[Learner, TrainState, Batch]:
    """Returns the learner of the last phase, its initial state, and a batch of noise."""
    settings, signals = settings_of(case.config()), case.signals()
    network, rows = network_of(settings), signals.shape[:2]
    objective = {head: weight for head, weight in settings.train.objective.items() if weight}
    learner = Learner(network, settings.train, objective, settings.precision)
    with jax.default_device("cpu"):  # A GPU takes longer to compile the initialisers.
        state = learner.init_state(init_variables(network, signals.shape[2:], 0))
    two_classes = np.arange(math.prod(rows), dtype=np.int32).reshape(rows) % 2
    labels = dict.fromkeys(objective, two_classes)
    weights = dict.fromkeys(objective, np.full(rows, 1 / math.prod(rows), np.float32))
    return learner, state, Batch(signals, np.ones(rows, bool), labels, weights)
