"""Finds a recording's channel for a role, a label or a derivation."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.recording import Channel, Recording

# For each role, whole names from best to worst. Names joined by "|" are of equal rank.
_RANKS = {
    "eeg": "c4-m1 c3-m2 fpz-cz f4-m1 f3-m2 c4-m2 c3-m1 cz-m1 cz-m2 fz-cz cz-oz pz-oz c3-o1 c4-o2 "
    "o2-m1 o1-m2 eeg c4 c3 cz",
    "eog": "horizontal|eogh|heog e1-m2 e2-m1 e2-m2 e1-m1 e1-e2 eog "
    "eogl|eogleft|lefteye|leog|left|l eogr|eogright|righteye|reog|right|r e1 e2",
    "ecg": "ecg|ekg ecgii|ekgii ecg1|ekg1|ecgi ecg2|ekg2",
    "ppg": "ppg|pleth|plethysmogram|plethysmography|plesmo|bvp pulsewaveform|pulsewave",
    "airflow": "airflow|flow nasalpressure|nasalflow|nasal|cannula|cannulaflow|flowpatient "
    "newair|newaf oronasal|thermistor|therm|thermo",
    "chest": "chest|thor|thorax|thorres|thoracic|ribcage|tho",
    "abdomen": "abdomen|abdo|abdores|abdominal|abd|abdom",
}
ROLES = tuple(_RANKS)
_SITE = r"(?:(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:z|10|\d)|[aem][12]|[lr]oc)"
_PAIR = re.compile(rf"({_SITE})(?:[-:/_ ]*({_SITE}|ref|le|avg))?")
_TYPE = re.compile(r"(eeg|eog|ecg|ekg|resp|effort|rip)[ _:(-]+(.+?)\)?")
_SAME_SITE = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2"}
_MICROVOLTS = {"uv": 1.0, "μv": 1.0, "microvolt": 1.0, "microvolts": 1.0} | {
    "mv": 1e3, "v": 1e6, "volt": 1e6, "volts": 1e6, "nv": 1e-3
}  # fmt: skip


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

    @property
    def label(self) -> str:
        return "-".join(c.label for c in (self.channel, self.reference) if c is not None)

    @property
    def role(self) -> str | None:
        return role_of(self.channel)

    @property
    def derivation(self) -> str:
        """The name under which another recording would have the same signal."""
        sites = sites_of(self.channel.label) + (
            sites_of(self.reference.label) if self.reference else ()
        )
        return "-".join(sites).upper() if len(sites) == 2 else self.label


def microvolts_per(unit: str) -> float | None:
    return _MICROVOLTS.get(unit.strip().casefold())


def _typed(label: str) -> tuple[str, str]:
    """ "EEG Fpz-Cz" as ("eeg", "fpz-cz")."""
    text = label.casefold().strip()
    match = _TYPE.fullmatch(text)
    return (match[1].replace("ekg", "ecg"), match[2]) if match else ("", text)


def sites_of(label: str) -> tuple[str, ...]:
    """The one or two electrodes that a label names, if that is all that it names."""
    match = _PAIR.fullmatch(_typed(label)[1])
    found = (
        [site for site in match.groups() if site not in (None, "ref", "le", "avg")] if match else []
    )
    return tuple(_SAME_SITE.get(site, site) for site in found)


def _names(label: str) -> set[str]:
    """The spellings under which a label is looked up."""
    if sites := sites_of(label):
        return {"-".join(sites)}
    return {re.sub(r"[\W_]", "", text) for text in (label.casefold(), _typed(label)[1])}


def role_of(channel: Channel) -> str | None:
    kind, rest = _typed(channel.label)
    if "ohm" in channel.unit.casefold() or re.search(r"imp|off|qual|rate", rest):
        return None
    if sites := sites_of(channel.label):
        return {"e": "eog", "m": None}.get(sites[0][0], "eog" if kind == "eog" else "eeg")
    if kind in ROLES:
        return kind
    if match := re.fullmatch(r"(eeg|eog|ecg|ekg)\d*", rest):
        return match[1].replace("ekg", "ecg")
    names = {name for name in _names(channel.label) if name not in ("l", "r", "left", "right")}
    return next((role for role in ROLES if names & set(re.split("[ |]", _RANKS[role]))), None)


def _named(channels: Sequence[Channel], names: set[str]) -> list[Pick]:
    """The channels with one of the names or, failing that, the difference of two electrodes."""
    if direct := [Pick(channel) for channel in channels if _names(channel.label) & names]:
        return direct
    picks = []
    for sites in (name.split("-") for name in names if "-" in name):
        ends = [[c for c in channels if sites_of(c.label) == (site,)] for site in sites]
        picks += [Pick(a, b) for a, b in itertools.product(*ends) if a.rate_hz == b.rate_hz]
    return picks


def _by_name(channels: Sequence[Channel], name: str) -> list[Pick]:
    """By label, as "label#2" for the second of that label, or by derivation."""
    label, _, number = name.rpartition("#")
    for spelt in (str, str.casefold):
        if exact := [Pick(c) for c in channels if spelt(c.label) == spelt(name)]:
            return exact
    if label and number.isdecimal():
        return _by_name(channels, label)[int(number) - 1 : int(number)]
    if found := _named(channels, _names(name) if sites_of(name) else {max(_names(name), key=len)}):
        return found
    pairs = itertools.permutations(
        [c for c in channels if c.label.casefold() in name.casefold()], 2
    )
    picks = (Pick(a, b) for a, b in pairs if a.rate_hz == b.rate_hz)
    return [pick for pick in picks if pick.label.casefold() == name.casefold()]


def _by_role(channels: Sequence[Channel], role: str, taken: Sequence[Pick]) -> list[Pick]:
    of_kind = [channel for channel in channels if role_of(channel) == role]
    mastoids = [channel for channel in channels if sites_of(channel.label) in (("m1",), ("m2",))]
    for names in _RANKS[role].split():
        found = _named(of_kind + mastoids, set(names.split("|")))
        if found := [pick for pick in found if pick not in taken]:
            return found
    return [Pick(channel) for channel in of_kind if Pick(channel) not in taken]


def find_channel(
    recording: Recording, wanted: str, prefer: Sequence[str] = (), taken: Sequence[Pick] = ()
) -> Pick:
    """The channel for a role or a name. For a role, the derivations in `prefer` are tried first."""
    channels, role = recording.channels, wanted.casefold()
    if role in ROLES:
        preferred = (pick for name in prefer for pick in _by_name(channels, name))
        found = [pick for pick in preferred if pick.role == role and pick not in taken][:1]
        # A lone channel of the kind always fits, but not one of two with the same label.
        if not found or sum(c.label == found[0].channel.label for c in channels) > 1:
            found = _by_role(channels, role, taken)
    else:
        found = _by_name(channels, wanted)
    if len(found) == 1:
        return found[0]
    holds = listing([channel.label for channel in channels], most=100)
    fix = "with --channels (in a config: data.channels)"
    if not found:
        raise SleepjaxError(
            f'{recording.name} has no channel for "{wanted}". It holds: {holds}.\n'
            f"Name one {fix}, or use a model trained on these signals."
        )
    raise SleepjaxError(
        f'{recording.name} has {len(found)} channels that fit "{wanted}" equally: '
        f"{listing([pick.label for pick in found])}. It holds: {holds}.\n"
        f'Name one {fix}; of two with the same label, the second is "label#2".'
    )


def find_channels(
    recording: Recording, wanted: Sequence[str], prefer: Sequence[str] = ()
) -> list[Pick]:
    """One pick for each entry. A role that is named twice takes its two best channels."""
    picks: list[Pick] = []
    for name in wanted:
        picks.append(find_channel(recording, name, prefer, picks))
    return picks
