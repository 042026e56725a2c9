"""Measures one side of one case in this process, on one device, and prints JSON.

python -m benchmarks.contender CASE SIDE speed|memory SECONDS [compiled]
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
from sleepjax.core import machine
from sleepjax.runtime.accelerators import has_tpu
from sleepjax.runtime.process import keep_freed_memory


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


def ours(case: Case, measure: str, seconds: float) -> dict[str, float]:
    """Its memory includes compiling, so only the run for speed has the cache of programs."""
    import jax

    from sleepjax import tune_process
    from sleepjax.core.config import settings_of
    from sleepjax.models import Task, build_network
    from sleepjax.models.variables import fresh_variables
    from sleepjax.runtime.devices import Devices
    from sleepjax.training.step import Batch, Learner, sharded_step

    if measure == "speed":
        tune_process()
    settings, signals = settings_of(case.config()), case.signals()
    devices = Devices(jax.devices()[:1])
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

    if measure == "memory":
        train()
        train()
        on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
        return found | {"peak_mb": on_device / 2**20 or _peak_mb()}
    found["train_s"] = _seconds_per_call(train, seconds)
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


def _torch_device() -> Any:
    """The accelerator that JAX would take too."""
    import torch

    if torch.cuda.is_available():
        torch.set_float32_matmul_precision("high")  # TF32, as is JAX's default.
        torch.backends.cudnn.benchmark = True
        return torch.device("cuda")
    if has_tpu():
        sys.exit("The baselines run on a CPU or a GPU. On a TPU, add --no-baselines.")
    torch.set_num_threads(len(machine.cores()))
    torch.set_flush_denormal(True)  # As XLA does.
    return torch.device("cpu")


def baseline(
    case: Case, side: str, measure: str, seconds: float, compiled: bool
) -> dict[str, float]:
    import torch

    from benchmarks import baselines

    if measure == "speed":
        keep_freed_memory()
    phase, device = case.config().train, _torch_device()
    model = baselines.build(case.name, side).to(device)
    x = torch.tensor(case.signals(), device=device).transpose(2, 3).contiguous()
    inputs = (x, model.maps(x.flatten(0, 1))) if side == "torch_precomputed" else (x,)
    kind = torch.optim.AdamW if phase.optimizer == "adamw" else torch.optim.Adam
    optimizer = kind(model.parameters(), 1e-5, weight_decay=phase.weight_decay, fused=True)
    labels = torch.zeros(x.shape[0] * x.shape[1], dtype=torch.long, device=device)
    forward = torch.compile(model) if compiled else model
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda: None

    def train() -> None:
        optimizer.zero_grad()
        outputs = forward(*inputs).values()
        sum(
            torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels) for logits in outputs
        ).backward()
        if phase.clip_norm:
            torch.nn.utils.clip_grad_norm_(model.parameters(), phase.clip_norm)
        optimizer.step()
        wait()

    if measure == "memory":
        train()
        train()
        on_device = torch.cuda.max_memory_allocated() if device.type == "cuda" else 0
        return {"peak_mb": on_device / 2**20 or _peak_mb()}
    found = {"train_s": _seconds_per_call(train, seconds)}
    model.eval()
    with torch.inference_mode():
        return found | {
            "infer_s": _seconds_per_call(lambda: (forward(*inputs), wait()), seconds / 2)
        }


def main(name: str, side: str, measure: str, seconds: str, compiled: str = "") -> None:
    if side == "ours":
        found = ours(CASES[name], measure, float(seconds))
    else:
        found = baseline(CASES[name], side, measure, float(seconds), bool(compiled))
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
