"""What a file's name says of its night, its part, its channel and its person."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sleepjax.io.recordings import stem_of, suffix_of
from sleepjax.signal.labels import parse_label

_OCCASION = r"night|nuit|nacht|noche|ses|session|visit|day|run"
# What tells one visit of a person from another: a word, with or without its number.
_VISIT = re.compile(
    rf"(?:{_OCCASION}|week|month|year|wave|timepoint|round)[-_ ]?(?:\d+|(?:[a-d]|one|two|three)\b)"
    r"|(?<![a-z])(?:[nvt]|tp|wk)\d{1,2}(?!\d)"
    r"|(?<![a-z])(?:baseline|base|bl|follow[-_ ]?up|fu|nonrandomized|pre|post|before|after|first"
    r"|second|third|1st|2nd|3rd|screening|adapt(?:ation)?|habituation|recovery|deprivation|placebo"
    r"|drug|sham|stim|treatment|diagnostic|titration|cpap|retest|repeat|nap|night)\d?(?![a-z])"
)
# Names that tell a time, a condition or a kind of data, and so no person.
_NO_PERSON = re.compile(
    rf"(?:(?:{_OCCASION}|psg|eeg|eog|emg|ecg|raw|edfs?|data|signals?|rec|recordings?|export|sleep|nap"
    r"|baseline|follow|up|pre|post|first|second|adaptation|recovery|placebo|sham|stim|batt|light"
    r"|noise|oxy|nasal|temp|d[xyz])[-_ .\dlr]*+)+|\d{4}-\d\d-\d\d.*",
    re.I,
)
_PART = re.compile(
    r"(?:^|[-_ .(]+|(?<=\d))(?:parte?|partie|teil|seg|segment|split|chunk)[-_ .]?(?:\d+|[a-f])"
    r"(?:[-_ ]?of[-_ ]?\d+)?\)?(?![^\W_])",
    re.I,
)
_CLOCK = r"[0-2]\d[-_.:h]?[0-5]\d(?:[-_.:m]?[0-5]\d)?"
_YEAR_FIRST = rf"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_Tt .]*{_CLOCK})?(?!\d)"
_STAMP = re.compile(rf"[-_ .]*{_YEAR_FIRST}|(?<=\d)[-_ ]{_CLOCK}$")
_DATE = re.compile(rf"(?<!\d)(?:{_YEAR_FIRST}|[0-3]?\d[-.][0-3]?\d[-.](?:19|20)\d\d(?!\d))")
_COUNTER = re.compile(r"_run-\d+|(?<=\d)[a-f]$|[-_ .]\d{1,3}$| ?\(\d+\)$|\[\d+\]$", re.I)
_SENSOR = re.compile(
    r"(?:e[eomc]g|batt|light|noise|nasal|d[xyz]|rssi|(?:body )?temp)[-_ ]?[lr]?|oxy_\w+", re.I
)
# Before a number, these count people and not parts.
_PEOPLE = re.compile(
    r"(?:.*[\W\d_])?(?:[a-z]{0,2}|pat(?:ient)?|sub(?:j(?:ect)?)?|participant|proband|case|control"
    r"|person|id|rec(?:ording)?|psg|eeg|nap)",
    re.I,
)


class NightName(NamedTuple):
    name: str  # Without what counts or times its parts.
    is_part: bool = False  # The name says so in a word.
    is_stamped: bool = False

    @property
    def key(self) -> str:
        return self.name.casefold()


def night_of(stem: str) -> NightName:
    if _PART.search(stem):
        return NightName(_STAMP.sub("", _PART.sub("", stem)).strip("-_ ."), is_part=True)
    if _STAMP.search(stem):
        return NightName(_STAMP.sub("", stem).strip("-_ ."), is_stamped=True)
    name = _COUNTER.sub("", stem, count=1)
    is_person = counts_people(name) and not name[-1:].isdigit() and "_run-" not in stem
    return NightName(stem if is_person else name)


def without_channel(stem: str, labels: Sequence[str]) -> str | None:
    """What is left of a name that ends in its file's one channel. None for any other name."""
    words = re.findall(r"[^\W_]+", labels[0]) if len(labels) == 1 else []
    ending = re.search(r"(?:^|[\W_]+)" + r"[\W_]*".join(words) + r"\W*$", stem, re.I)
    if words and ending:
        return stem[: ending.start()]
    return "" if _SENSOR.fullmatch(stem) else None


def renamed(file: Path, stem: str) -> Path:
    """Without a stem, a night is named for its folder."""
    if stem:
        return file.with_name(stem + suffix_of(file))
    folder = file.absolute().parent
    return folder.with_name((folder.name or "night") + suffix_of(file))


def unsplit(file: Path) -> Path:
    """BIDS numbers even the first file of a FIF recording."""
    is_fif = suffix_of(file).startswith(".fif")
    return file.with_name(re.sub(r"_split-0*1(?=_)", "", file.name)) if is_fif else file


def names_no_person(name: str) -> bool:
    return bool(_NO_PERSON.fullmatch(name)) or len(parse_label(name).sites) == 2


def counts_people(name: str) -> bool:
    """Returns whether a number after this name would count people, as after "p" or "patient"."""
    return bool(_PEOPLE.fullmatch(name))


def person_of(name: str) -> str:
    """Guesses the person in a name, by removing what tells a visit, a part or a date."""
    stem = re.sub(r"(?<=.)[-_. ](psg|eeg|raw|signals?)$", "", name.casefold())
    if sleep_edf := re.match(r"s[ct][47]\d\d(?=\d)", stem):
        return sleep_edf[0]
    person = _DATE.sub("", _PART.sub("", stem)).replace("_", " ")
    # At the start of a name, n01 or t01 numbers a person and no night.
    numbered = re.match(r"[nvt]\d\d+|[nvt]\d(?! *[a-z])", person)
    start = numbered.end() if numbered else 0
    return "_".join(re.findall(r"[^\W_]+", person[:start] + _VISIT.sub(" ", person[start:])))


def natural_order(name: str) -> list[tuple[int, str]]:
    """It puts part2 before part10."""
    pieces = re.findall(r"[0-9]{1,18}|[^0-9]+", stem_of(Path(name)).casefold())
    return [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]
