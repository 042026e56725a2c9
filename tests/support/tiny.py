"""A model and its config for the tests of orchestration. It compiles in a moment.

It has all that the trainer must carry: batch statistics, dropout, two heads and a pretext.
"""

import gc

import flax.linen as nn
import jax.numpy as jnp

import sleepjax
from sleepjax.core.defaults import demo_data, phase
from sleepjax.layers.basic import batch_norm
from sleepjax.layers.noise import Dropout
from sleepjax.models import Network, StageHead


class Encoder(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x, train):
        waves = nn.Dense(self.width, use_bias=False)(x.reshape(len(x), 150, -1))
        return batch_norm(jnp.log(1e-3 + (waves**2).mean(axis=1)), train)


class Heads(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = Dropout(0.1)(x, train)
        return {"stage": nn.Dense(5)(x), "transition": nn.Dense(2)(x)}


def build(task, width):
    return Network({"raw": Encoder(width)}, Heads(), pretext={"raw": StageHead()})


def get_config(variant):
    config = sleepjax.base_config("tiny", width=4)
    config.signal.scaling = "robust"
    config.train.objective.transition = 0.5
    config.pretrain.branch = phase(branch="raw")
    config.pretrain.simulated = phase(data="simulated")
    config.pretrain.simulated.simulation.update(subjects=2, hours=0.5)
    config.phases = "simulated,branch,train"
    demo_data(config)
    return config


sleepjax.register_model("tiny", build)
gc.set_threshold(100_000)  # As in conftest.py, for the processes that the tests start.
