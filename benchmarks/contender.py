"""Times one side of one case in this process, and prints JSON.

python -m benchmarks.contender CASE SIDE SECONDS
"""

import json
import math
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES, Case


def _seconds_per_call(call: Callable[[], object], seconds: float) -> float:
    """The median, after one call to warm up."""
    times = []
    while len(times) < 3 or sum(times[1:]) < seconds:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def _peak_mb() -> float:
    """Unlike getrusage's figure, this one does not start from the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _product_flops(jaxpr: Any) -> float:
    """The operations in matrix products and convolutions, with a loop's body once for each turn."""
    total = 0.0
    for equation in jaxpr.eqns:
        params, name = equation.params, equation.primitive.name
        if name == "dot_general":
            summed = math.prod(
                equation.invars[0].aval.shape[i] for i in params["dimension_numbers"][0][0]
            )
            total += 2 * equation.outvars[0].aval.size * summed
        elif name == "conv_general_dilated":
            kernel = equation.invars[1].aval
            summed = kernel.size / kernel.shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * equation.outvars[0].aval.size * summed / math.prod(params["lhs_dilation"])
        inner = [getattr(value, "jaxpr", value) for value in params.values()]
        total += params.get("length", 1) * sum(
            _product_flops(j) for j in inner if hasattr(j, "eqns")
        )
    return total


def ours(case: Case, seconds: float) -> dict[str, float]:
    import jax

    from sleepjax import tune_process
    from sleepjax.core.config import settings_of
    from sleepjax.models import Task, build_network
    from sleepjax.models.variables import fresh_variables
    from sleepjax.runtime.devices import Devices
    from sleepjax.training.step import Batch, Learner, sharded_step

    tune_process()
    settings, signals, devices = settings_of(case.config()), case.signals(), Devices()
    network, rows = build_network(settings.model, Task(settings.signal.rate_hz)), signals.shape[:2]
    objective = {head: weight for head, weight in settings.train.objective.items() if weight}
    learner = Learner(network, settings.train, objective, settings.precision)
    state = devices.replicate(learner.start(fresh_variables(network, signals.shape[2:], 0)))
    labels = dict.fromkeys(objective, np.zeros(rows, np.int32))
    weights = dict.fromkeys(objective, np.full(rows, 1 / math.prod(rows), np.float32))
    batch = devices.shard(Batch(signals, np.ones(rows, bool), labels, weights))
    step_inputs, started = learner.inputs(0, 0, 0, 1e-5), time.perf_counter()
    traced = sharded_step(learner, devices).trace(state, batch, step_inputs)
    update = traced.lower().compile()
    found = {
        "compile_s": time.perf_counter() - started,
        "train_flops": _product_flops(traced.jaxpr.jaxpr),
    }

    def train() -> None:
        nonlocal state
        state = jax.block_until_ready(update(state, batch, step_inputs)[0])

    found |= {"train_s": _seconds_per_call(train, seconds), "peak_mb": _peak_mb()}
    apply, inputs = (
        jax.jit(network.apply),
        (state.variables, batch.signals, batch.valid),
    )
    found["infer_s"] = _seconds_per_call(lambda: jax.block_until_ready(apply(*inputs)), seconds / 2)
    square, product = jax.numpy.ones((1536, 1536)), jax.jit(lambda a: a @ a)
    found["machine_flops"] = (
        2 * 1536**3 / _seconds_per_call(lambda: product(square).block_until_ready(), 0.3)
    )
    return found


def baseline(case: Case, seconds: float, precomputed: bool) -> dict[str, float]:
    import os

    import torch

    from benchmarks.baselines import BASELINES

    torch.set_num_threads(len(os.sched_getaffinity(0)))
    torch.set_flush_denormal(True)  # As XLA does.
    phase, model = case.config().train, BASELINES[case.name]()
    x = torch.tensor(case.signals()).transpose(2, 3).contiguous()
    inputs = (x, model.maps(x.flatten(0, 1))) if precomputed else (x,)
    kind = torch.optim.AdamW if phase.optimizer == "adamw" else torch.optim.Adam
    optimizer = kind(model.parameters(), 1e-5, weight_decay=phase.weight_decay)
    labels = torch.zeros(x.shape[0] * x.shape[1], dtype=torch.long)

    def train() -> None:
        optimizer.zero_grad()
        outputs = model(*inputs).values()
        sum(
            torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels) for logits in outputs
        ).backward()
        if phase.clip_norm:
            torch.nn.utils.clip_grad_norm_(model.parameters(), phase.clip_norm)
        optimizer.step()

    found = {"train_s": _seconds_per_call(train, seconds), "peak_mb": _peak_mb()}
    model.eval()
    with torch.inference_mode():
        return found | {"infer_s": _seconds_per_call(lambda: model(*inputs), seconds / 2)}


if __name__ == "__main__":
    case, side, seconds = CASES[sys.argv[1]], sys.argv[2], float(sys.argv[3])
    print(
        json.dumps(
            ours(case, seconds) if side == "ours" else baseline(case, seconds, side != "torch")
        )
    )
