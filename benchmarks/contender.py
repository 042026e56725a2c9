"""One side of one case, in this process and on one device.

python -m benchmarks.contender CASE SIDE speed|memory [compiled]

It prints a line of JSON. For speed, it then answers each line "TASK SECONDS" with the time that a
call takes.
"""

import functools
import json
import os
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import CASES, Case
from sleepjax.runtime import machine
from sleepjax.runtime.accelerators import has_tpu
from sleepjax.runtime.process import keep_freed_memory, return_freed_memory

WARM_UP = 2
_SQUARE = 1536  # The matrices whose product measures the machine.


class Contender(NamedTuple):
    tasks: dict[str, Callable[[], object]]
    device_bytes: Callable[[], int]  # The peak on an accelerator, or else zero.
    facts: dict[str, float]


def seconds_per_call(call: Callable[[], object], seconds: float) -> float:
    """The median, of at least one call."""
    times: list[float] = []
    while not times or sum(times) < seconds:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _peak_mb() -> float:
    """Unlike getrusage's figure, this one does not start from the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def jax_peak_bytes() -> int:
    """Returns the most memory that JAX has used on an accelerator, or zero on a CPU."""
    import jax

    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)


def ours(case: Case, measure: str) -> Contender:
    """Its memory includes compiling, so only the run for speed has the cache of programs."""
    import jax

    from benchmarks.example import example
    from sleepjax import tune_process
    from sleepjax.runtime.cost import product_flops
    from sleepjax.runtime.devices import Devices
    from sleepjax.training.step import sharded_step

    if measure == "speed":
        tune_process()
    devices = Devices(jax.devices()[:1])
    learner, state, batch = example(case)
    network, state = learner.network, devices.replicate(state)
    batch = jax.device_put(batch, devices.split)
    step_inputs, started = learner.inputs(0, 0, 0, 1e-5), time.perf_counter()
    traced = sharded_step(learner, devices).trace(state, batch, step_inputs)
    update = traced.lower().compile()
    return_freed_memory()  # As the trainer does.
    facts = {
        "compile_s": time.perf_counter() - started,
        "train_flops": product_flops(traced.jaxpr.jaxpr),
        "product_flops": 2 * _SQUARE**3,
    }

    def train() -> None:
        nonlocal state
        state = jax.block_until_ready(update(state, batch, step_inputs)[0])

    apply = devices.jit(network.apply, devices.replicated, devices.split, devices.split)
    product = jax.jit(lambda a: a @ a)
    square = functools.cache(lambda: jax.numpy.ones((_SQUARE, _SQUARE)))
    tasks = {
        "train": train,
        "infer": lambda: jax.block_until_ready(apply(state.variables, batch.signals, batch.valid)),
        "product": lambda: product(square()).block_until_ready(),
    }
    return Contender(tasks, jax_peak_bytes, facts)


def _torch_device() -> Any:
    """The accelerator that JAX would take too."""
    import torch

    if torch.cuda.is_available() and os.environ.get("JAX_PLATFORMS") != "cpu":
        # Both sides multiply in TF32, unless JAX has been told not to.
        in_tf32 = os.environ.get("JAX_DEFAULT_MATMUL_PRECISION") not in ("highest", "float32")
        torch.set_float32_matmul_precision("high" if in_tf32 else "highest")
        torch.backends.cudnn.allow_tf32 = in_tf32
        torch.backends.cudnn.benchmark = True
        return torch.device("cuda")
    if has_tpu():
        sys.exit("The baselines run on a CPU or a GPU. On a TPU, add --no-baselines.")
    torch.set_num_threads(len(machine.cores()))
    torch.set_flush_denormal(True)  # As XLA does.
    return torch.device("cpu")


def baseline(case: Case, side: str, measure: str, compiled: bool) -> Contender:
    if measure == "speed":
        keep_freed_memory()  # Before any thread starts.
    import torch

    from benchmarks import baselines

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
        model.train()
        optimizer.zero_grad()
        outputs = forward(*inputs).values()
        sum(
            torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels) for logits in outputs
        ).backward()
        if phase.clip_norm:
            torch.nn.utils.clip_grad_norm_(model.parameters(), phase.clip_norm)
        optimizer.step()
        wait()

    def infer() -> None:
        model.eval()
        with torch.inference_mode():
            forward(*inputs)
        wait()

    device_bytes = torch.cuda.max_memory_allocated if device.type == "cuda" else lambda: 0
    return Contender({"train": train, "infer": infer}, device_bytes, {})


def main(name: str, side: str, measure: str, compiled: str = "") -> None:
    if side == "ours":
        tasks, device_bytes, facts = ours(CASES[name], measure)
    else:
        tasks, device_bytes, facts = baseline(CASES[name], side, measure, bool(compiled))
    for task in ["train"] if measure == "memory" else tasks:
        for _ in range(WARM_UP):
            tasks[task]()
    print(json.dumps(facts | {"peak_mb": device_bytes() / 2**20 or _peak_mb()}), flush=True)
    for line in sys.stdin if measure == "speed" else ():
        task, seconds = line.split()
        print(seconds_per_call(tasks[task], float(seconds)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
