"""Chooses, epoch by epoch, another channel of the same role while a model's own one is unusable.

A *lead* is one channel for each input of a model. A *rank* is the leads that fit equally well, and
whose predictions are averaged. Each epoch is scored by the first rank with the most usable inputs.
Offline and live scoring share this rule.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, collect_warnings, listing, warn
from sleepjax.core.recording import Recording
from sleepjax.inference.ensemble import Ensemble
from sleepjax.runtime.predict import Outputs
from sleepjax.signal import quality
from sleepjax.signal.channels import Pick
from sleepjax.signal.labels import ROLES
from sleepjax.signal.preprocess import Epochs

Rank = list[list[Pick]]
_MOST_RANKS = 5  # For each input.


def lower_ranks(
    ensemble: Ensemble, recording: Recording, channels: str, first: Rank
) -> Iterator[Rank]:
    """Yields the ranks that can stand in for `first`. A channel that the user named has none."""
    names = [name.strip() for name in channels.split(",") if name.strip()]
    for number, given in enumerate(ensemble.card.inputs):
        wanted, rest, rank = names[number] if names else given.wanted, recording, first
        for _ in range(_MOST_RANKS if wanted.casefold() in ROLES else 0):
            used = {picks[number].channel for picks in rank}
            others = tuple(channel for channel in rest.channels if channel not in used)
            rest = dataclasses.replace(rest, channels=others)
            try:
                with collect_warnings():  # They would be about a channel that may never be read.
                    rank = ensemble.leads(rest, channels)
            except SleepjaxError:
                break
            yield rank


def usable_inputs(signals: np.ndarray, picks: Sequence[Pick]) -> np.ndarray:
    """Counts the usable inputs in each epoch of [epochs, samples, channels]. Others are zero."""
    return signals[..., : len(picks)].any(axis=1).sum(axis=1)


def labels_of(rank: Rank) -> str:
    return listing(list(dict.fromkeys(pick.label for picks in rank for pick in picks)))


class Relay:
    """Yields a model's leads for a whole recording, and then the stand-ins that it needs.

    Call `note` with the epochs of each lead before taking the next.
    """

    def __init__(self, ensemble: Ensemble, recording: Recording, channels: str) -> None:
        self._ensemble, self._recording, self._channels = ensemble, recording, channels
        self._ranks = [ensemble.leads(recording, channels)]
        self._inputs: list[np.ndarray] = []  # For each lead so far, as `usable_inputs` counts.
        self._offset_s = 0.0

    def __iter__(self) -> Iterator[list[Pick]]:
        first = self._ranks[0]
        yield from first
        lower = lower_ranks(self._ensemble, self._recording, self._channels, first)
        while np.any((best := np.max(self._inputs, axis=0)) < len(first[0])):
            if (rank := next(lower, None)) is None:
                return
            if helpful := [picks for picks in rank if self._may_improve(picks, best)]:
                self._ranks.append(helpful)
                yield from helpful

    def note(self, epochs: Epochs, picks: Sequence[Pick]) -> None:
        self._inputs.append(usable_inputs(epochs.signals, picks))
        self._offset_s = float(epochs.onsets_s[0])

    def chosen(self, by_lead: Sequence[Outputs]) -> list[Outputs]:
        """Returns each lead's outputs, with NaN in the epochs that another rank scores."""
        numbers = np.repeat(range(len(self._ranks)), list(map(len, self._ranks)))
        best = numbers[np.argmax(self._inputs, axis=0)]
        for number, count in enumerate(np.bincount(best)[1:], 1):
            if count:
                warn(
                    f"{self._recording.name}: {labels_of(self._ranks[number])} is read in place of "
                    f"{labels_of(self._ranks[0])} in {count} of {len(best)} epochs."
                )
        return [
            {head: np.where((best == number)[:, None], own[head], np.nan) for head in own}
            for number, own in zip(numbers, by_lead, strict=True)
        ]

    def _may_improve(self, picks: Sequence[Pick], best: np.ndarray) -> bool:
        """Returns whether the lead has more signal in some epoch. In a gap, no lead does."""
        inputs = np.zeros_like(best)
        for channel in (pick.channel for pick in picks):
            samples = self._recording.samples(channel)[round(self._offset_s * channel.rate_hz) :]
            flags = quality.assess(samples, channel.rate_hz, len(best))[0]
            inputs += (flags & quality.UNUSABLE) == 0
        return bool(np.any(inputs > best))
