"""Finds a recording's channel for a role, a label or a derivation."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, doubt, listing, warn
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.recording import Channel, Recording
from sleepjax.signal.labels import RANKS, ROLES, is_signal, parse_label, roles_of, sites_of

_FLAT_SHARE = 0.9
_USUAL_REFERENCES = (("cz",), ("fcz",), ("cpz",))


@dataclasses.dataclass(frozen=True)
class Input:
    """What a model reads in one of its channels."""

    role: str | None
    derivation: str

    @property
    def wanted(self) -> str:
        """What to look for in another recording."""
        return self.role or self.derivation


@dataclasses.dataclass(frozen=True)
class Pick:
    """A channel, less a reference if the derivation had to be computed."""

    channel: Channel
    reference: Channel | None = None
    role: str | None = dataclasses.field(default=None, compare=False)
    stands_in: bool = dataclasses.field(default=False, compare=False)  # For a bad or flat one.

    @property
    def channels(self) -> list[Channel]:
        return [self.channel] if self.reference is None else [self.channel, self.reference]

    @property
    def hides_a_flat_electrode(self) -> bool:
        """Whether the derivation would show only its reference if its electrode came loose.

        An amplifier's own reference is stored as zeros, and a derivation from it is sound.
        """
        return bool(self.reference) and sites_of(self.channel.meaning) not in _USUAL_REFERENCES

    @property
    def label(self) -> str:
        return "-".join(channel.label for channel in self.channels)

    @property
    def derivation(self) -> str:
        """The name under which another recording would have the same signal."""
        sites = [site for channel in self.channels for site in sites_of(channel.meaning)]
        return "-".join(sites).upper() if len(sites) == 2 else self.label


class Tie(SleepjaxError):
    """Several channels fit equally."""

    def __init__(self, message: str, picks: Sequence[Pick] = ()) -> None:
        super().__init__(message)
        self.picks = picks


def _named(channels: Sequence[Channel], names: set[str]) -> list[list[Pick]]:
    """The channels with one of the names, the plainest labels first; then computed derivations."""
    by_extras: dict[int, list[Pick]] = {}
    for channel in filter(is_signal, channels):
        spellings = parse_label(channel.meaning).names
        if extras := [spellings[name] for name in names if name in spellings]:
            by_extras.setdefault(min(extras), []).append(Pick(channel))
    computed = []
    for sites in (name.split("-") for name in names if "-" in name):
        ends = [
            [c for c in channels if sites_of(c.meaning) == (site,) and is_signal(c)]
            for site in sites
        ]
        computed += [Pick(a, b) for a, b in itertools.product(*ends) if can_subtract(a, b)]
    return [*(by_extras[extras] for extras in sorted(by_extras)), computed]


def can_subtract(channel: Channel, reference: Channel) -> bool:
    """A channel against linked ears has its reference already."""
    is_linked = (
        parse_label(channel.meaning).common == "linked" != parse_label(reference.meaning).common
    )
    return channel.rate_hz == reference.rate_hz and not is_linked


def _by_name(channels: Sequence[Channel], name: str) -> list[Pick]:
    """By label, as "label#2" for the second of that label, or by derivation."""
    label, _, number = name.rpartition("#")
    for spelt in (str, str.casefold):
        if exact := [Pick(c) for c in channels if spelt(c.label) == spelt(name)]:
            return exact
    if label and number.isdecimal():
        return _by_name(channels, label)[int(number) - 1 : int(number)]
    inside = [channel for channel in channels if channel.label.casefold() in name.casefold()]
    picks = (Pick(a, b) for a, b in itertools.permutations(inside, 2) if a.rate_hz == b.rate_hz)
    spelt_out = [pick for pick in picks if pick.label.casefold() == name.casefold()]
    parsed = parse_label(name)
    spelling = "-".join(parsed.sites) or parsed.whole
    return next(filter(None, _named(channels, {spelling})), spelt_out)


def _by_rank(recording: Recording, role: str, prefer: Sequence[str]) -> Iterator[list[Pick]]:
    """Groups of equal rank, the best first."""
    roles = roles_of(recording)
    of_kind = [channel for channel in roles if roles[channel] == role]
    mastoids = [channel for channel in roles if sites_of(channel.meaning) in (("m1",), ("m2",))]
    for name in prefer:
        yield [pick for pick in _by_name(recording.channels, name) if roles[pick.channel] == role]
    for names in RANKS[role].split():
        yield from _named(of_kind + mastoids, set(names.split("|")))
    yield [Pick(channel) for channel in of_kind]


def fault_of(recording: Recording, pick: Pick) -> str:
    """Why a channel should be passed over. This loads its samples."""
    if any(channel.bad for channel in pick.channels):
        return "is marked as bad"
    samples = pick.channel.load() if recording.segments else np.zeros(0)
    size = max(1, round(EPOCH_S * pick.channel.rate_hz))
    epochs = samples[: len(samples) // size * size].reshape(-1, size)
    is_alive = np.fmax.reduce(epochs, axis=1) > np.fmin.reduce(epochs, axis=1)
    return "is flat" if len(epochs) and np.mean(~is_alive) > _FLAT_SHARE else ""


def _by_role(
    recording: Recording, role: str, prefer: Sequence[str], taken: Sequence[Pick]
) -> list[Pick]:
    """The best that are neither bad nor flat or, without such, the best."""
    seen, groups = set(taken), []
    for group in _by_rank(recording, role, prefer):
        if fresh := [pick for pick in group if pick not in seen]:
            groups.append(fresh)
            seen.update(fresh)
    if sum(map(len, groups)) < 2:
        return groups[0] if groups else []
    passed_over: list[str] = []
    for group in groups:
        # Many tied channels need a name, whichever are usable.
        faults = {pick: fault_of(recording, pick) if len(group) < 8 else "" for pick in group}
        passed_over += [f"{pick.label} {fault}" for pick, fault in faults.items() if fault]
        if sound := [pick for pick in group if not faults[pick]]:
            if passed_over and len(sound) == 1:
                warn(f"{recording.name}: {listing(passed_over)}, so {sound[0].label} is read.")
            return [dataclasses.replace(pick, stands_in=bool(passed_over)) for pick in sound]
    return groups[0]


def find_channel(
    recording: Recording, wanted: str, prefer: Sequence[str] = (), taken: Sequence[Pick] = ()
) -> Pick:
    """The channel for a role or a name. For a role, the derivations in `prefer` are tried first."""
    is_role = wanted.casefold() in ROLES
    if is_role:
        found = _by_role(recording, wanted.casefold(), prefer, taken)
    else:
        found = _by_name(recording.channels, wanted)
    if len(found) == 1:
        is_bad = any(channel.bad for channel in found[0].channels)
        if is_bad and is_role:
            label = found[0].label
            name = f"{label}#1" if label.casefold() in ROLES else label
            doubt(
                f'{recording.name}: {label} is marked as bad, and no other channel fits "{wanted}".'
                f'\nTo read it all the same, name "{name}" with --channels (in a config: '
                "data.channels)."
            )
        elif is_bad:
            warn(f"{recording.name}: {found[0].label} is marked as bad, and is read all the same.")
        return dataclasses.replace(found[0], role=roles_of(recording)[found[0].channel])
    holds = listing([channel.label for channel in recording.channels], most=100)
    fix = "with --channels (in a config: data.channels)"
    if not found:
        raise SleepjaxError(
            f'{recording.name} has no channel for "{wanted}". It holds: {holds}.\n'
            f"Name one {fix}, or use a model trained on these signals."
        )
    raise Tie(
        f'{recording.name} has {len(found)} channels that fit "{wanted}" equally: '
        f"{listing([pick.label for pick in found])}. It holds: {holds}.\n"
        f'Name one {fix}; of two with the same label, the second is "label#2".',
        [dataclasses.replace(pick, role=roles_of(recording)[pick.channel]) for pick in found],
    )


def find_channels(
    recording: Recording, wanted: Sequence[str], prefer: Sequence[str] = ()
) -> list[Pick]:
    """One pick for each entry. A role that is named twice takes its two best channels."""
    picks: list[Pick] = []
    for name in wanted:
        picks.append(find_channel(recording, name, prefer, picks))
    return picks
