"""What one call of a program executes: read from its jaxpr, or from its compiled HLO."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

# These only name or regroup buffers.
_NO_WORK = frozenset(
    "after-all bitcast constant get-tuple-element parameter partition-id tuple".split()  # noqa: SIM905
)
_HEADING = re.compile(r"(ENTRY )?%?([\w.-]+) .*\{$")
_OPCODE = re.compile(r"[\])}] ([a-z][\w-]*)\(")


def product_flops(jaxpr: Any) -> float:
    """Of the matrix products and convolutions, on all devices. A scan counts for each turn."""
    total = 0.0
    for equation in jaxpr.eqns:
        params, name = equation.params, equation.primitive.name
        if name == "dot_general":
            left, summed_axes = equation.invars[0].aval, params["dimension_numbers"][0][0]
            summed = math.prod(left.shape[axis] for axis in summed_axes)
            total += 2 * equation.outvars[0].aval.size * summed
        elif name == "conv_general_dilated":
            kernel = equation.invars[1].aval
            taps = kernel.size / kernel.shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * equation.outvars[0].aval.size * taps / math.prod(params["lhs_dilation"])
        elif name == "cond":
            total += max(product_flops(branch.jaxpr) for branch in params["branches"])
        turns = params["mesh"].size if name == "shard_map" else params.get("length", 1)
        inner = [getattr(value, "jaxpr", value) for value in params.values()]
        total += turns * sum(product_flops(each) for each in inner if hasattr(each, "eqns"))
    return total


@dataclasses.dataclass(frozen=True)
class Operation:
    """An HLO instruction, and how often one call runs it."""

    line: str
    times: int

    @property
    def cycles(self) -> int:
        """Over all its runs, as the TPU's compiler estimates them."""
        stated = re.search(r'"estimated_cycles":"(\d+)"', self.line)
        return self.times * int(stated[1]) if stated else 0


def operations(hlo: str) -> list[Operation]:
    """A fusion is one operation. A conditional counts as its longest branch."""
    computations: dict[str, list[str]] = {}
    entry, lines = "", []
    for line in hlo.splitlines():
        if heading := _HEADING.match(line):
            lines = computations[heading[2]] = []
            entry = heading[2] if heading[1] else entry
        elif " = " in line:
            lines.append(line)
    return list(_run_by(entry, 1, computations))


def _run_by(name: str, times: int, computations: dict[str, list[str]]) -> Iterator[Operation]:
    for line in computations[name]:
        found = _OPCODE.search(line)
        opcode = found[1] if found else ""
        if opcode == "while":
            trips = _trips(line, computations[_called(line, "condition")])
            yield from _run_by(_called(line, "body"), times * trips, computations)
        elif opcode == "call":
            yield from _run_by(_called(line, "to_apply"), times, computations)
        elif opcode == "conditional":
            named = " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line))
            branches = re.findall(r"[\w.-]+", named)
            yield from max((list(_run_by(each, times, computations)) for each in branches), key=len)
        elif opcode and opcode not in _NO_WORK:
            yield Operation(line, times)


def _called(line: str, role: str) -> str:
    return re.findall(rf"\b{role}=%?([\w.-]+)", line)[0]


def _trips(loop: str, condition: list[str]) -> int:
    """The TPU's compiler states no count, but a scan's condition holds it. Without one, once."""
    stated = re.findall(r'"known_trip_count":\{"n":"(\d+)"', loop)
    limits = re.findall(r"s32\[\]\S* constant\((\d+)\)", "\n".join(condition))
    return max(map(int, stated or limits), default=1)
