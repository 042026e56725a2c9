"""What a measurement is, and how it reports that it cannot be made."""

import dataclasses
from typing import Any

Result = dict[str, Any]  # Its "status" is ok, failed, skipped or unfinished.


@dataclasses.dataclass(frozen=True)
class Measurement:
    """One call of a function, which runs in a process of its own.

    Attributes:
        name: A path such as "speed/tasa/ours". Its first level is the part of the benchmark.
        function: Its path, as MODULE:FUNCTION. It returns figures, or a `Contender` to time.
        arguments: The keyword arguments of the function, as JSON can store them.
        references: The names of the measurements that this one's times are compared with.
        routine: Whether it runs by default. Otherwise `--only` must select it.
    """

    name: str
    function: str
    arguments: dict[str, Any]
    references: tuple[str, ...] = ()
    routine: bool = True

    @property
    def part(self) -> str:
        return self.name.partition("/")[0]


class Unavailable(Exception):
    """The machine lacks something that the measurement needs, so it is skipped."""
