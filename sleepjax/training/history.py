"""What a phase remembers besides its weights, and how it judges a pass."""

import dataclasses
from typing import Any

from sleepjax.core.settings import Phase


def _goodness(scores: dict[str, Any], monitor: str) -> float:
    """Higher is better. Where a score is undefined, the loss stands in for it."""
    defined = monitor != "loss" and scores.get(monitor) is not None
    return scores[monitor] if defined else -scores["loss"]


@dataclasses.dataclass
class History:
    """A checkpoint stores these fields by name. `history` has an entry for each pass."""

    step: int = 0
    done: bool = False
    loss_sum: float = 0.0
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    plateaus: int = 0
    plateau_best: float | None = None
    plateau_wait: int = 0
    best: float | None = None
    best_pass: int = 0
    seconds: float = 0.0  # Of training and validating, over all the times that it was resumed.

    def end_pass(self, phase: Phase, steps: int, rate: float, scores: dict[str, Any]) -> bool:
        """Records a pass with any validation scores. Returns whether to keep its weights."""
        number = len(self.history) + 1
        entry = {"pass": number, "step": self.step, "rate": rate, "loss": self.loss_sum / steps}
        numbers = {f"val_{name}": v for name, v in scores.items() if isinstance(v, float)}
        self.history.append(entry | numbers)
        self.loss_sum, self.done = 0.0, number >= phase.passes
        if scores:
            self._watch_plateau(_goodness(scores, phase.plateau_on), phase.patience)
        if scores and phase.keep != "last":
            goodness = _goodness(scores, phase.keep)
            if self.best is not None and goodness <= self.best:
                self.done |= 0 < phase.stop_after <= number - self.best_pass
                return False
            self.best = goodness
        self.best_pass = number
        return True

    def _watch_plateau(self, goodness: float, patience: int) -> None:
        best = self.plateau_best
        if best is None or goodness > best + 1e-4 * abs(best):
            self.plateau_best, self.plateau_wait = goodness, 0
        elif self.plateau_wait == patience:
            self.plateaus, self.plateau_wait = self.plateaus + 1, 0
        else:
            self.plateau_wait += 1
