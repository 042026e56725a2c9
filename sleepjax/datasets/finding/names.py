"""Interprets file names: which night, part, channel and person a name refers to."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sleepjax.core.caveats import CAVEATS
from sleepjax.core.files import readable
from sleepjax.io.hypnograms import is_hypnogram
from sleepjax.io.recordings import RECORDING_SUFFIXES, stem_of, suffix_of
from sleepjax.signal.labels import parse_label

_OCCASION = r"night|nuit|nacht|noche|ses|session|visit|day|run"
# Words that distinguish the visits of one person, such as "night2" and "baseline".
_VISIT = re.compile(
    rf"(?:{_OCCASION}|week|month|year|wave|timepoint|round)[-_ ]?(?:\d+|(?:[a-d]|one|two|three)\b)"
    r"|(?<![a-z])(?:[nvt]|tp|wk)\d{1,2}(?!\d)"
    r"|(?<![a-z])(?:baseline|base|bl|follow[-_ ]?up|fu|nonrandomized|pre|post|before|after|first"
    r"|second|third|1st|2nd|3rd|screening|adapt(?:ation)?|habituation|recovery|deprivation|placebo"
    r"|drug|sham|stim|treatment|diagnostic|titration|cpap|retest|repeat|nap|night)\d?(?![a-z])"
)
# Names that describe a time, a condition or a kind of data, and so do not identify a person.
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
# A number after one of these words identifies a person, and not a part of a night.
_PEOPLE = re.compile(
    r"(?:.*[\W\d_])?(?:[a-z]{0,2}|pat(?:ient)?|sub(?:j(?:ect)?)?|participant|proband|case|control"
    r"|person|id|rec(?:ording)?|psg|eeg|nap)",
    re.I,
)
# Endings that programs, including sleepjax, add to a night's name for the kind of file.
_KIND = re.compile(
    r"(?<=.)[-_. ](stages?|staging|scoring|hypno(gram)?|events|annot(ations)?|nsrr|profusion"
    rf"|psg|i?eeg|meg|raw|{'|'.join(CAVEATS)})$",
    re.I,
)
_SCORER = re.compile(r"(?<![a-z])(?:scorer|rater)[-_. #]*(\d{1,3})(?!\d)", re.I)
# Words that name a kind of file. "Scored" is missing, since `score` often writes to such a folder.
_HYPNOGRAM_WORD = re.compile(
    r"(?:sleep)?(?:hyp(?:no(?:gramm?e?)?)?|annot(?:ation)?|scor(?:ing|er?)|stag(?:ing|e)|label)s?"
    r"|events|resp(?:iratory|evt)?|nsrr|profusion|xmls?|txt|manual|experts?"
)
_DATA_WORD = re.compile(
    r"(?:[eb]df|psg|eeg|signal|recording|file)s?|polysomnography|raw|data|sleep"
)
# The key of a BIDS entity, as in acq-psg. The ordinary words count only in a BIDS name.
_BIDS_KEY = re.compile(
    r"(?:(?:.*_)?(?:sub|ses|task|acq|desc|proc)|sub-.*_(?:rec|recording|run|space|label|sample))",
    re.I,
)
_SLEEP_EDF = re.compile(r"(s[ct][47]\d{3})\w\w", re.I)
# Unicode does not split these letters into a plain letter and an accent.
_PLAIN_LETTERS = str.maketrans("øłđı’", "oldi'")


class NightName(NamedTuple):
    """The name of a night, as derived from the name of one of its files.

    Attributes:
        name: The file's stem without a part number, a counter or a time stamp.
        is_part: Whether the stem contained a word for a part, such as "part2" or "seg1".
        is_stamped: Whether the stem contained a date or a clock time.
    """

    name: str
    is_part: bool = False
    is_stamped: bool = False

    @property
    def key(self) -> str:
        return self.name.casefold()


def night_of(stem: str) -> NightName:
    """Returns the name of the night that a file belongs to, without its part number or time stamp.

    For example, "ann_part2" gives "ann". In "patient_2" the number is kept, as it names the person.
    """
    if _PART.search(stem):
        return NightName(_STAMP.sub("", _PART.sub("", stem)).strip("-_ ."), is_part=True)
    if _STAMP.search(stem):
        return NightName(_STAMP.sub("", stem).strip("-_ ."), is_stamped=True)
    name = _COUNTER.sub("", stem, count=1)
    is_person = counts_people(name) and not name[-1:].isdigit() and "_run-" not in stem
    return NightName(stem if is_person else name)


def night_name(file: Path) -> str:
    """Returns the name shared by a recording and its hypnograms: "p01" for `p01_hypnogram.txt`."""
    return readable(without_kinds(stem_of(file)))


def without_kinds(stem: str) -> str:
    """Removes endings for the kind of file, such as `_hypnogram` or `-PSG`, from a file's stem.

    The value of a BIDS entity, as in `acq-psg`, is kept.
    """
    while ending := _KIND.search(stem):
        if ending[0].startswith("-") and _BIDS_KEY.fullmatch(stem[: ending.start()]):
            break
        stem = stem[: ending.start()]
    return match[1] if (match := _SLEEP_EDF.fullmatch(stem)) else stem


def _words(name: str) -> list[str]:
    """Splits a file or folder name into lower-case words, leaving out a scorer's number."""
    return re.findall(r"[^-_. ()]+", name_key(_SCORER.sub(" ", name)))


def _is_kind(word: str) -> bool:
    return bool(_HYPNOGRAM_WORD.fullmatch(word) or _DATA_WORD.fullmatch(word))


def night_address(file: Path) -> tuple[str, ...]:
    """Returns the components of a file's path that identify its night, outermost first.

    Words for a kind of file are removed from both ends of each component, and so is a scorer's
    number. `/lab/edfs/v1/p01.edf` and `/lab/scorer_2/v1/p01_stages.txt` give ("lab", "v1", "p01").
    """
    address = []
    for name in (*file.absolute().parent.parts[1:], night_name(file)):
        words = _words(name)
        if kept := [at for at, word in enumerate(words) if not _is_kind(word)]:
            address.append(without_kinds(" ".join(words[kept[0] : kept[-1] + 1])))
    return tuple(address)


def path_apart(file: Path, recording: Path) -> Path:
    """Returns the path of `file` below the deepest folder that also contains `recording`."""
    folders = recording.absolute().parents
    shared = next(folder for folder in file.absolute().parents if folder in folders)
    return file.absolute().relative_to(shared)


def is_filed_as_hypnogram(file: Path, recording: Path) -> bool:
    """Returns whether the path of `file` leaves that of `recording` at a name for hypnograms.

    Such names are "hypnograms", "annotations-events-nsrr" and "scorer_2", but not "fitbit".
    """
    name = path_apart(file.with_name(stem_of(file)), recording).parts[0]
    return bool(_SCORER.search(name)) or any(map(_HYPNOGRAM_WORD.fullmatch, _words(name)))


def scorer_of(file: Path, recording: Path) -> int:
    """Returns the number of the scorer who made a hypnogram of `recording`, or 0 if it has none.

    The number is in the file's name, as in `p01_scorer2.txt`, or else in a folder that does not
    contain the recording. `p01_n2_scorer2.txt` has none for `p01.edf`: it may be of another night.
    """
    numbers = _SCORER.findall(path_apart(file, recording).as_posix())
    known = _words(night_name(recording))
    ending = " ".join(word for word in _words(night_name(file)) if word not in known)
    return int(numbers[-1]) if numbers and not names_a_visit(ending) else 0


def split_scorer(night: str) -> tuple[int, str]:
    """Returns the scorer's number in a night's path, or 0, and the path without that scorer.

    Both "siteA/p01_scorer2" and "siteA/scorer_2/p01" give (2, "siteA/p01").
    """
    numbers = _SCORER.findall(night)
    parts = (_SCORER.sub("", part).strip("-_. ") for part in night.split("/"))
    return int(numbers[-1]) if numbers else 0, without_kinds("/".join(filter(None, parts)))


def names_a_visit(text: str) -> bool:
    """Returns whether part of a file name, such as "_n2" or a date, marks one of several visits."""
    words = text.casefold().replace("_", " ")
    return bool(_VISIT.search(words) or _DATE.search(text) or re.match(r"[-_. ]*\d", text))


def without_extension(name: str) -> str:
    """Removes a file name's extension if sleepjax reads that format. "p01.2" is left unchanged."""
    suffix = suffix_of(Path(name))
    is_known = suffix in (*RECORDING_SUFFIXES, ".npz", ".json") or is_hypnogram(Path(name))
    return name[: -len(suffix)] if is_known and name.lower().endswith(suffix) else name


def name_key(name: str) -> str:
    """Returns a key for a file name that ignores letter case, Unicode form and repeated spaces.

    Unlike `folded`, it keeps accents and single spaces, because "rené.edf" and "rene.edf" can be
    two recordings in one folder.
    """
    caseless = unicodedata.normalize("NFKC", unicodedata.normalize("NFKD", name).casefold())
    return " ".join(caseless.split())


def folded(name: str) -> str:
    """Normalises a typed name for comparison, by removing letter case, accents and spaces.

    A space between digits remains, since "1 12" is not "11 2".
    """
    text = unicodedata.normalize("NFKD", readable(name)).casefold().translate(_PLAIN_LETTERS)
    text = re.sub("[\u0300-\u036f\u200b-\u200f\u2060]", "", text)
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(text.split()))


def person_key(name: str) -> str:
    """Returns the same text for all spellings of one subject, such as "José M" and "jose_m"."""
    return folded(re.sub(r"(?<=.)[-_](?=.)", " ", name))


def personal_folder(file: Path) -> str:
    """Returns the path of a file's folder without generic components such as "edf" or "night1".

    What remains may identify a person: `ann/night1/psg.edf` gives "ann".
    """
    return "/".join(part for part in file.parent.parts if not names_no_person(part))


def without_channel(stem: str, labels: Sequence[str]) -> str | None:
    """Removes the channel's label from the stem of a single-channel file: "ann_C3" gives "ann".

    Args:
        stem: The file's name without its extension.
        labels: The labels of the file's channels.

    Returns:
        The rest of the stem, which is "" if the stem only names a sensor, or None if the file is
        not named after a channel.
    """
    words = re.findall(r"[^\W_]+", labels[0]) if len(labels) == 1 else []
    ending = re.search(r"(?:^|[\W_]+)" + r"[\W_]*".join(words) + r"\W*$", stem, re.I)
    if words and ending:
        return stem[: ending.start()]
    return "" if _SENSOR.fullmatch(stem) else None


def renamed(file: Path, stem: str) -> Path:
    """Returns the file's path with another stem or, if `stem` is empty, named after its folder.

    For example, `ann/EEG.edf` with an empty stem gives `ann.edf`. Nothing is renamed on disk.
    """
    if stem:
        return file.with_name(stem + suffix_of(file))
    folder = file.absolute().parent
    return folder.with_name((folder.name or "night") + suffix_of(file))


def unsplit(file: Path) -> Path:
    """Returns the path of a FIF file without the `_split-01` that BIDS adds to a first file."""
    is_fif = suffix_of(file).startswith(".fif")
    return file.with_name(re.sub(r"_split-0*1(?=_)", "", file.name)) if is_fif else file


def names_no_person(name: str) -> bool:
    """Returns whether a file or folder name is generic, like "psg", "night1", a date or "C3-M2"."""
    return bool(_NO_PERSON.fullmatch(name)) or len(parse_label(name).sites) == 2


def counts_people(name: str) -> bool:
    """Returns whether `name` is a word like "patient", which file names use to number people.

    A number after such a word, as in "patient_2", identifies a person and not a piece of a night.
    """
    return bool(_PEOPLE.fullmatch(name))


def person_of(name: str) -> str:
    """Guesses the person's name from a recording's name, by removing any visit, part or date.

    For example, "Ann_night2" gives "ann".
    """
    stem = re.sub(r"(?<=.)[-_. ](psg|eeg|raw|signals?)$", "", name.casefold())
    stem = re.sub(r"^shhs[12]-", "shhs-", stem)  # The digit is the visit.
    if sleep_edf := re.match(r"s[ct][47]\d\d(?=\d)", stem):
        return sleep_edf[0]
    person = _DATE.sub("", _PART.sub("", stem)).replace("_", " ")
    # At the start of a name, n01 or t01 identifies a person, and not a night.
    numbered = re.match(r"[nvt]\d\d+|[nvt]\d(?! *[a-z])", person)
    start = numbered.end() if numbered else 0
    return "_".join(re.findall(r"[^\W_]+", person[:start] + _VISIT.sub(" ", person[start:])))


def natural_order(name: str) -> list[tuple[int, str]]:
    """Returns a sort key for file names that compares numbers by value: part2 before part10."""
    pieces = re.findall(r"[0-9]{1,18}|[^0-9]+", stem_of(Path(name)).casefold())
    return [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]
