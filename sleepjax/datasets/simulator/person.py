"""What differs from one simulated person, and recorder, to the next."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Person:
    """Draws traits. `variety` scales their spread: 1 spans many labs, and 0 makes all alike."""

    rng: np.random.Generator
    variety: float

    def normal(self, mean: float, deviation: float, *shape: int) -> Any:
        return self.rng.normal(mean, self.variety * deviation, shape or None)

    def lognormal(self, mean: float, deviation: float) -> float:
        return self.rng.lognormal(mean, self.variety * deviation)

    def uniform(self, low: float, high: float) -> float:
        return (low + high) / 2 + self.variety * (high - low) * (self.rng.random() - 0.5)

    def has(self, chance: float) -> bool:
        return self.rng.random() < self.variety * chance
