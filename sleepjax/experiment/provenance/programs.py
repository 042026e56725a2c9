"""Describes a JAX function by its traced operations, and by its results for seeded inputs."""

import contextlib
import hashlib
import re
import uuid
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sleepjax.experiment.provenance.parts import NOT_FINITE, Numbers
from sleepjax.layers.device.tuning import tuned_for
from sleepjax.runtime.devices import full_precision
from sleepjax.runtime.process import return_freed_memory
from sleepjax.signal.digest import summarise

_QUICK_COMPILATION = {"xla_backend_optimization_level": 0}  # The program runs only once.


@contextlib.contextmanager
def _same_on_every_machine() -> Iterator[None]:
    with full_precision(), tuned_for("cpu"), jax.debug_nans(False), jax.debug_infs(False):
        yield


class Trace:
    """A fingerprint of the operations in a JAX function, made by tracing it without compiling.

    Attributes:
        structure: A digest of the operations and their connections, a colon, and a digest of their
            shapes and options. It does not depend on the values of constants.
        constants: The values of all constants, in order. An array is reduced to three numbers.
        used_inputs: The paths of the arguments that the results depend on, such as "[1].valid".
        is_opaque: Whether the function computes something in Python that a trace cannot show. In
            that case `structure` is random, so that it never equals another structure.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.constants: list[float] = []
        self.used_inputs: set[str] = set()
        self.is_opaque, self._operations, self._details = False, list[Any](), list[Any]()
        try:
            with _same_on_every_machine(), jax.disable_jit(False):
                jaxpr = jax.make_jaxpr(function)(*arguments)
        except jax.errors.JAXTypeError:
            if not jax.config.values["jax_disable_jit"]:
                raise
            self.is_opaque = True  # Someone is debugging, and their code looks at its values.
        else:
            paths = [path for path, _ in jax.tree.leaves_with_path(arguments)]
            self._walk(jaxpr, list(map(jax.tree_util.keystr, paths)))
        texts = repr(self._operations), re.sub(r" at 0x\w+", "", repr(self._details))
        digests = [hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts]
        self.structure = uuid.uuid4().hex if self.is_opaque else ":".join(digests)
        del self._operations, self._details

    def equals(self, other: "Trace") -> bool:
        return (self.structure, self.constants) == (other.structure, other.constants)

    def _walk(self, closed: Any, input_names: list[str] | None = None) -> None:
        """Records the operations and constants of a jaxpr, including those of its nested jaxprs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
        inputs = [*(var for var in jaxpr.constvars if var not in values), *jaxpr.invars]
        names: dict[Any, Any] = dict(zip(inputs, input_names or range(len(inputs)), strict=True))

        def operand(var: Any) -> Any:
            if hasattr(var, "val") or var in values:
                self._add_constant(var.val if hasattr(var, "val") else values[var])
                self._details.append(str(var.aval))
                return "constant"
            if isinstance(names[var], str):
                self.used_inputs.add(names[var])
            return names[var]

        for number, equation in enumerate(_needed_equations(jaxpr)):
            self._operations.append((equation.primitive.name, list(map(operand, equation.invars))))
            for key in sorted(equation.params):
                self._add_parameter(key, equation.params[key])
            for position, var in enumerate(equation.outvars):
                names[var] = number, position
                self._details.append(getattr(var.aval, "shape", None))
        self._operations.append(list(map(operand, jaxpr.outvars)))

    def _add_parameter(self, key: str, value: Any) -> None:
        if hasattr(value, "eqns"):
            self._walk(value)
        elif isinstance(value, tuple) and any(hasattr(item, "eqns") for item in value):
            for branch in value:
                self._add_parameter(key, branch)
        elif key == "callback":
            self.is_opaque = True
        elif key != "name" and not callable(value) and not hasattr(value, "call_wrapped"):
            # Custom derivative rules are skipped, since they appear in the trace of a gradient.
            self._details.append(repr(value))

    def _add_constant(self, value: Any) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if np.iscomplexobj(array):
            array = np.stack([array.real, array.imag])
        if array.ndim:
            self.constants += summarise(array)
        else:
            # JSON has no infinity or NaN. They serve only as masks, so one value will do.
            rounded = float(f"{float(array):.8g}")
            self.constants.append(rounded if np.isfinite(rounded) else NOT_FINITE)


def _needed_equations(jaxpr: Any) -> list[Any]:
    """Returns the equations of a jaxpr that its outputs depend on, which omits debug prints."""
    needed, kept = {id(var) for var in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(var) in needed for var in equation.outvars):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def seeded_weights(shapes: Any) -> Any:
    """Returns plausible random values for a tree of variable shapes, seeded by their names.

    Real initial weights would not be suitable. They differ between devices and versions of JAX, and
    weights that start at zero would hide whole layers from the comparison.
    """

    def draw(path: Any, variable: Any) -> np.ndarray:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        noise = np.random.RandomState(zlib.crc32(name.encode())).standard_normal(variable.shape)
        if len(variable.shape) > 1:
            values = noise / np.sqrt(np.prod(variable.shape[:-1]))
        elif "bias" in name or "mean" in name:
            values = 0.1 * noise
        else:
            values = np.exp(0.2 * noise)  # Variances and scales must be positive.
        return np.asarray(values, variable.dtype)

    return jax.tree.map_with_path(draw, shapes)


def probe_device() -> Any:
    """Returns the device that computes fingerprints: a CPU, unless `JAX_PLATFORMS` forbids it."""
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    return jax.local_devices(backend="cpu" if has_cpu else None)[0]


def results_of(function: Callable[..., Any], arguments: tuple[Any, ...], trace: Trace) -> Numbers:
    """Runs a JAX function once, and returns a few summary numbers for each array that it returns.

    It runs on a CPU, so that all machines agree closely and no accelerator has to compile it.

    Args:
        function: Returns a dictionary of trees of arrays, with keys such as "outputs".
        arguments: The arguments to call the function with.
        trace: A summary of the function's operations, which tells whether it must run without jit.

    Returns:
        The summaries under the same keys, or `{}` if the function fails or a result is not finite.
    """
    try:
        device = probe_device()
        options = _QUICK_COMPILATION if device.platform == "cpu" else None
        is_eager = trace.is_opaque and jax.config.values["jax_disable_jit"]
        with _same_on_every_machine(), jax.default_device(device), jax.disable_jit(is_eager):
            inputs = jax.tree.map(jnp.asarray, arguments)
            results = jax.device_get(jax.jit(function, compiler_options=options)(*inputs))
    except Exception:  # For example, a user's model may have a kernel that only a GPU runs.
        return {}
    finally:
        return_freed_memory()
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(results)):
        return {}
    return {
        kind: [number for array in jax.tree.leaves(arrays) for number in summarise(array)]
        for kind, arrays in results.items()
    }
