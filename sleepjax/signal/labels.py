"""Parses channel labels such as "EEG C4-M1", and decides the role (kind of signal) of a channel."""

import dataclasses
import functools
import re

from sleepjax.core.recording import Channel, Recording

# For each role, the channel names that fit it, from best to worst. "|" joins names of equal rank.
RANKS = {
    "eeg": "c4-m1 c3-m2 fpz-cz f4-m1 f3-m2 c4-m2 c3-m1 cz-m1 cz-m2 fz-cz cz-oz pz-oz c3-o1 c4-o2 "
    "o2-m1 o1-m2 eeg c4 c3 cz f4 f3 fz fpz",
    "eog": "horizontal|eogh|heog e1-m2 e2-m1 e2-m2 e1-m1 e1-e2 eog "
    "eogl|eogleft|lefteye|leog|left|l eogr|eogright|righteye|reog|right|r e1 e2",
    "ecg": "ecg|ekg ecgii|ekgii ecg1|ekg1|ecgi ecg2|ekg2",
    "ppg": "ppg|pleth|plethysmogram|plethysmography|plesmo|bvp pulsewaveform|pulsewave "
    "plethwv plethmasimo plethnellcor",
    "airflow": "airflow|flow nasalpressure|nasalflow|nasal|cannula|cannulaflow|flowpatient "
    "newair|newaf oronasal|thermistor|therm|thermo nasalpres",
    "chest": "chest|thor|thorax|thorres|thoracic|ribcage|tho",
    "abdomen": "abdomen|abdo|abdores|abdominal|abd|abdom",
}
ROLES = tuple(RANKS)
VOLTAGE_ROLES = ("eeg", "eog", "ecg")  # The signals that are converted to µV.
_SIDES = {"l": "e1", "left": "e1", "1": "e1", "r": "e2", "right": "e2", "2": "e2"}
_ROLE_BY_NAME = {
    name: role for role in ROLES for name in re.split("[ |]", RANKS[role]) if name not in _SIDES
}
_SITE = r"(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:z|10|\d)|[aem][12]|[lr]oc"
_COMMON = r"ref|ler|cle|le|avg|ave|av|car|lm|linked|a12|m12"  # References that all sites share.
_ELECTRODES = re.compile(rf"({_SITE})({_SITE}|{_COMMON})?({_SITE})?")
_KIND = re.compile(r"(eeg|eog|ecg|ekg)(\d*|[lr]|left|right)|(resp|effort|rip)")
_SAME_SITE = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2"}
_NO_SIGNAL = re.compile(r"imp|off|qual|rate|ohm|power|index|\b(hr|rr|rri|bpm|ptt|phase)\b")
_OTHER_SIGNAL = re.compile(
    r"\b(emg|chin|leg|tib|pos|dc|aux|acc|eda|gsr|sat|sp|s[ap]o2|co2|[abc]?pap|bp|p?flow|temp|snor\w*"
    r"|pulse|press\w*|light|event|mark\w*|trig\w*|stim?|status|batt\w*|resp|effort|rip)\d*\b"
)


@dataclasses.dataclass(frozen=True)
class Label:
    """A channel label, split into its type of signal, its electrodes and its other words.

    For example, "PSG EEG C4-LER (uV)" has the kind "eeg", the site "c4", the common reference "ler"
    and two extra words.

    Attributes:
        kind: "eeg", "eog", "ecg", a word for respiration such as "resp", or "".
        sites: The electrode, followed by its reference if that is a single electrode too.
        common: A reference that is not a single electrode, such as "avg" or "linked".
        words: All words of the label except the kind, in lower case.
        extras: The number of words before and after the electrodes.
        whole: The whole label in lower case, without spaces or punctuation.
    """

    kind: str
    sites: tuple[str, ...]
    common: str
    words: tuple[str, ...]
    extras: int
    whole: str

    @property
    def names(self) -> dict[str, int]:
        """Returns the names by which this channel label can be found, each with a penalty.

        The penalty is the number of words in the label that the name leaves out, so 0 is the best
        match. For example, "EOG Left Horiz" can be found as "left" with a penalty of 1.
        """
        if self.sites:
            return {"-".join(self.sites): self.extras}
        first_word = self.words[0] if self.words else ""
        has_side = self.kind == "eog" and first_word in ("l", "r", "left", "right")
        found = {self.kind: len(self.words)} if self.kind in ROLES and not has_side else {}
        if self.kind and self.words:
            found[first_word] = len(self.words) - 1  # "EOG Left Horiz"
        if self.words and not _OTHER_SIGNAL.match(first_word):
            found["".join(self.words[1:])] = 1  # The first word may be the name of a device.
        return found | {"".join(self.words): 0, self.whole: 0}


@functools.lru_cache(maxsize=4096)
def parse_label(label: str) -> Label:
    """Splits a channel label into its kind of signal, its electrodes and its other words."""
    words = re.findall(r"[^\W_]+", label.casefold())
    whole, kind, side = "".join(words), "", ""
    if typed := next(filter(None, map(_KIND.fullmatch, words)), None):
        kind, side = (typed[1] or typed[3]).replace("ekg", "ecg"), typed[2] or ""
        at = words.index(typed[0])
        words[at : at + 1] = [side] if side else []
    sites, common, extras = [], "", []
    for word in words:
        if match := _ELECTRODES.fullmatch(word):
            parts = [_SAME_SITE.get(part, part) for part in match.groups() if part]
            sites += [part for part in parts if not re.fullmatch(_COMMON, part)]
            common = next((part for part in parts if part not in sites), common)
        elif sites and re.fullmatch(_COMMON, word):
            common = word
        else:
            extras.append(word)
    if kind == "eog" and sites[:1] in (["m1"], ["m2"]) and extras[:1] and extras[0] in _SIDES:
        sites.insert(0, _SIDES[extras.pop(0)])
    if sorted(sites[1:]) == ["m1", "m2"]:
        sites, common = sites[:1], "linked"
    if len(sites) > 2 or _OTHER_SIGNAL.search(" ".join(extras)) or kind in ("ecg", "resp"):
        sites = []
    return Label(kind, tuple(sites), common, tuple(words), len(extras), whole)


def sites_of(label: str) -> tuple[str, ...]:
    """Returns the electrodes that a label names, such as ("c4", "m1") for "EEG C4-A1"."""
    return parse_label(label).sites


def is_signal(channel: Channel) -> bool:
    """Returns whether a channel is a waveform, rather than an impedance, a quality or a rate."""
    label = parse_label(channel.meaning)
    return not _NO_SIGNAL.search(" ".join([*label.words, channel.unit.casefold()]))


def role_of_name(name: str) -> str | None:
    """Returns the type of signal, such as "eeg", that a channel label or a derivation stands for.

    If `name` is itself a type of signal, such as "EEG", it is returned in lower case. The result is
    None if the type is unknown.
    """
    if name.casefold() in ROLES:
        return name.casefold()
    label = parse_label(name)
    if label.sites:
        if label.sites[0].startswith("m"):  # A mastoid is only a reference.
            return None
        return "eog" if label.kind == "eog" or label.sites[0].startswith("e") else "eeg"
    if label.kind in ROLES:
        return label.kind
    names = sorted(label.names, key=label.names.__getitem__)  # The closest match comes first.
    return next((_ROLE_BY_NAME[name] for name in names if name in _ROLE_BY_NAME), None)


def _role(channel: Channel) -> str | None:
    declared = channel.kind.removeprefix("h").removeprefix("v")  # BIDS has HEOG and VEOG.
    if not is_signal(channel) or declared in ("emg", "stim", "trig"):
        return None
    return declared if declared in ("eog", "ecg", "ppg") else role_of_name(channel.meaning)


def roles_of(recording: Recording) -> dict[Channel, str | None]:
    """Returns the role of each channel, such as "eeg" or "airflow", or None if it has no role.

    The role follows from the type that the file declares, or else from the label.
    """
    roles = {channel: _role(channel) for channel in recording.channels}
    numbered = {
        channel: int(match[1])
        for channel in roles
        if (match := re.fullmatch(r"(?:eeg[ _]?)?e(\d{1,3})", channel.meaning.strip(), re.I))
    }
    if max(numbered.values(), default=0) > 2:  # In a numbered cap, E1 and E2 are EEG, not EOG.
        roles |= {c: "eeg" for c in numbered if c.kind in ("", "eeg")}
    if "eeg" not in roles.values():
        # MNE declares every unknown channel to be EEG, so that type is only a last resort.
        for channel, role in roles.items():
            label = parse_label(channel.meaning)
            is_other_signal = _OTHER_SIGNAL.search(" ".join(label.words))
            is_known = role or label.sites or label.kind or is_other_signal
            if channel.kind == "eeg" and is_signal(channel) and not is_known:
                roles[channel] = "eeg"
    return roles
