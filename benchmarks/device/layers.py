"""KAleep-Net's LSTM and attention to time, forward and backward, each in several ways."""

import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.contender import Contender, jax_peak_bytes
from benchmarks.device.measurement import Unavailable
from sleepjax import load_config
from sleepjax.config.fields import settings_of
from sleepjax.layers import BiLSTM
from sleepjax.layers.attention import mean_attention, scaled
from sleepjax.layers.device.tuning import FORCED_BY, TUNINGS, tuned_for

# XLA does not capture a loop that slices its operands by the loop's index, unless it may unroll
# the loop, or is told not to fuse those slices.
COMMAND_BUFFERS = {
    "looped": "--xla_gpu_enable_dynamic_slice_fusion=false",
    "unrolled": "--xla_gpu_command_buffer_unroll_loops=true",
}


def _sizes() -> tuple[int, int, int]:
    """Returns the time steps, the inputs and the units of KAleep-Net's first LSTM layer."""
    config = load_config("kaleep")
    model, samples = config.model, settings_of(config).signal.samples
    inputs = model.fine_widths[-1] + model.coarse_widths[-1]
    return samples // model.pools[0] // model.pools[1], inputs, model.lstm_width


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _forward_and_backward(layer: Callable[..., jax.Array], *inputs: Any) -> Contender:
    """The last of the inputs has the batch. The gradient is taken with respect to all of them."""
    inputs = jax.device_put(inputs)
    gradient = jax.jit(jax.grad(lambda inputs: (layer(*inputs) ** 2).mean()))
    compiled = gradient.lower(inputs).compile()
    tasks = {"train": lambda: jax.block_until_ready(compiled(inputs))}
    return Contender(tasks, jax_peak_bytes, {"epochs": len(inputs[-1])})


def _require_gpu() -> None:
    if jax.default_backend() != "gpu":
        raise Unavailable("It needs an NVIDIA GPU.")


def lstm(batch: int, unroll: int) -> Contender:
    """Returns our BiLSTM in its GPU form, with this many time steps in one turn of its loop."""
    os.environ.pop(FORCED_BY, None)
    TUNINGS["gpu"] = dataclasses.replace(TUNINGS["gpu"], unroll=unroll)
    steps, inputs, units = _sizes()
    layer, x = BiLSTM(units, fast_gradient=True), _noise(batch, steps, inputs)
    with tuned_for("gpu"):
        return _forward_and_backward(layer.apply, layer.init(jax.random.key(0), x[:1, :1]), x)


def lstm_in_command_buffers(batch: int, unroll: int, way: str) -> Contender:
    """Returns `lstm` with XLA asked to record its loops as CUDA graphs.

    XLA may decline without a message, for example before CUDA 12.9. So the result includes the
    number of loops that the compiled program still runs from the host.
    """
    flags = f"--xla_gpu_enable_command_buffer=+WHILE {COMMAND_BUFFERS[way]} --xla_dump_to=dump"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
    _require_gpu()
    found = lstm(batch, unroll)
    return found._replace(facts=found.facts | {"loops_on_host": loops_on_host(Path("dump"))})


def loops_on_host(dump: Path) -> int | None:
    """Counts the loops outside command buffers in the last program that XLA dumped, if any."""
    programs = sorted(dump.glob("*thunk_sequence_after_thunk_passes.txt"))
    if not programs:
        return None
    return len(re.findall(r"^(?:\d+: )?kWhile", programs[-1].read_text(), re.MULTILINE))


def cudnn_lstm(batch: int) -> Contender:
    """Returns cuDNN's BiLSTM of the same size, as a bound on what our scan could reach."""
    from jax.experimental import rnn

    _require_gpu()
    steps, inputs, units = _sizes()
    zeros, lengths = np.zeros((2, batch, units), np.float32), np.full(batch, steps, np.int32)

    def layer(weights: jax.Array, x: jax.Array) -> jax.Array:
        return rnn.lstm(x, zeros, zeros, weights, lengths, inputs, units, 1, 0.0, True)[0]

    weights = rnn.init_lstm_weight(jax.random.key(0), inputs, units, 1, True)
    return _forward_and_backward(layer, weights, _noise(batch, steps, inputs))


def dense_mean_attention(q: jax.Array, k: jax.Array, v: jax.Array) -> jax.Array:
    """Returns what `mean_attention` does, from the whole matrix of scores."""
    q, k, v = scaled(q, k, v)
    return (jax.nn.softmax(q @ k.mT).mean(axis=1, keepdims=True) @ v)[:, 0]


def attention(batch: int, dense: bool) -> Contender:
    """Returns KAleep-Net's attention, which works in blocks unless it is `dense`."""
    steps, _, units = _sizes()
    block = load_config("kaleep").model.attention_block
    layer = dense_mean_attention if dense else lambda *qkv: mean_attention(*qkv, block)
    return _forward_and_backward(layer, *_noise(3, batch, steps, 2 * units))
