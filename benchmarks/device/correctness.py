"""Checks that the device computes what the CPU does, and that it resumes a run exactly."""

import functools
import os
import re
import signal
import subprocess
import sys
from typing import Any

import jax
import numpy as np

from benchmarks.cases import Case
from benchmarks.device.nights import one_fold
from benchmarks.example import example
from sleepjax import tune_process
from sleepjax.config.fields import flatten
from sleepjax.inference.saved_model import load_one
from sleepjax.layers.device.tuning import FORCED_BY, tuned_for
from sleepjax.runtime.devices import full_precision
from sleepjax.training.losses.model import Batch
from sleepjax.training.state import Learner, TrainState
from sleepjax.training.step import loss_of

# Rounding can move a ReLU or a max-pool to its other branch. Noise of 5e-7 on the weights and the
# input changes the outputs by up to 6e-6, but one of FFTCN's gradients by 0.02.
TOLERANCES = {"outputs": 1e-3, "gradients": 0.1}
_NEGLIGIBLE = 1e-3  # As a share of the norm of all arrays together.


def against_cpu(config: str) -> dict[str, Any]:
    """Compares a config's outputs and training gradients with the CPU's, in full float32.

    Where the device is the CPU itself, the layers' GPU forms are compared with their CPU forms.
    """
    tune_process()
    device = jax.devices()[0]
    forms = os.environ.pop(FORCED_BY, "") or device.platform.replace("cpu", "gpu")
    learner, state, batch = example(Case(config, {}, 2))
    # Weights that start at zero would hide the gradients of the layers before them.
    rng = np.random.default_rng(0)
    jittered = jax.tree.map(lambda x: x + np.float32(rng.normal(0, 0.01, x.shape)), state.params)
    compute = functools.partial(_compute, learner, state.replace(params=jittered), batch)
    found, expected = compute(device, forms), compute(jax.devices("cpu")[0], "cpu")

    result: dict[str, Any] = {"forms": forms}
    for kind, tolerance in TOLERANCES.items():
        error, name = largest_error(flatten(found[kind]), flatten(expected[kind]))
        result[f"{kind}_error"] = error
        if not error <= tolerance:
            note = f"Among the {kind}, {name} is off by {error:.2g}. The limit is {tolerance}."
            result |= {"status": "failed", "note": note}
    return result


def _compute(learner: Learner, state: TrainState, batch: Batch, device: Any, forms: str) -> Any:
    @jax.jit
    def outputs_and_gradients(state: TrainState, batch: Batch) -> dict[str, Any]:
        gradient = jax.grad(functools.partial(loss_of, learner), has_aux=True)
        with tuned_for(forms), full_precision():
            return {
                "outputs": learner.network.apply(state.current, batch.signals, batch.valid),
                "gradients": gradient(state.params, state, batch, jax.random.key(0))[0],
            }

    return jax.device_get(outputs_and_gradients(*jax.device_put((state, batch), device)))


def largest_error(
    found: dict[str, np.ndarray], expected: dict[str, np.ndarray]
) -> tuple[float, str]:
    """Returns the largest ‖found − expected‖ / ‖expected‖ of any array, and the array's name.

    Some gradients are zero but for rounding, so a negligible norm is raised to a floor.
    """
    norms = {name: np.linalg.norm(values) for name, values in expected.items()}
    floor = _NEGLIGIBLE * np.linalg.norm(list(norms.values()))
    errors = [np.linalg.norm(found[n] - expected[n]) / max(norms[n], floor) for n in expected]
    worst = int(np.argmax(errors))  # A NaN counts as the largest.
    return float(errors[worst]), list(expected)[worst]


def resumes_exactly(nights: str, steps_per_pass: int) -> dict[str, Any]:
    """Stops `kaleep:small` with SIGTERM, resumes it, and compares it with an undisturbed run.

    The resumed run compiles its step again, as it would on another machine.
    """
    fields = {"deterministic": True, "train.passes": 2, "train.steps_per_pass": steps_per_pass}
    command = [sys.executable, "-m", "sleepjax.main", *one_fold(":small", nights, fields)]

    def train(*flags: str, code: int = 0, **environment: str) -> str:
        ended = subprocess.run(
            [*command, *flags], env=os.environ | environment, capture_output=True, text=True
        )
        print(ended.stderr, file=sys.stderr)
        if ended.returncode != code:
            raise RuntimeError(f"Training ended with the code {ended.returncode}.")
        return ended.stderr

    train("--workdir=undisturbed")
    train("--workdir=stopped", "--import=benchmarks.device.stop_midway", code=128 + signal.SIGTERM)
    printed = train("--workdir=stopped", JAX_ENABLE_COMPILATION_CACHE="false")
    found, expected = (flatten(load_one(run).variables) for run in ("stopped", "undisturbed"))
    difference = float(np.max([np.abs(found[name] - expected[name]).max() for name in expected]))
    step = int(re.findall(r"resuming from step (\d+)", printed)[0])
    result = {"resumed_from_step": step, "weights_difference": difference}
    if difference != 0:
        result |= {"status": "failed", "note": f"The weights differ by up to {difference:.2g}."}
    return result
