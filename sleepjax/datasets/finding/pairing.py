"""Assigns hypnogram files to nights, or to the parts of a night, by their names and folders."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from sleepjax.core.errors import listing
from sleepjax.datasets.finding import names
from sleepjax.datasets.finding.grouping import Group
from sleepjax.datasets.finding.stored import stored_nights
from sleepjax.io.hypnograms import is_hypnogram
from sleepjax.io.recordings import stem_of, suffix_of

NOT_HYPNOGRAMS = re.compile(
    r".*(_(channels|electrodes|description|scans)\.\w+|\.(statistics|review)\.csv)"
    r"|(subjects|study|agreement|comparison|sweep)\.csv|.+\.epoch\d+\..+\.csv",
    re.I,
)
_SLEEP_EDF = re.compile(r"(s[ct][47]\d\d)(\d)\w\w-(psg|hypnogram)")
_WHOLE = -1  # In place of a part's index, for a hypnogram of the whole night.


@dataclasses.dataclass(frozen=True)
class Labels:
    """The hypnogram files of one night.

    Attributes:
        by_part: The files for each consecutive part of the recording. The files of the first part
            may cover the whole night.
        elsewhere: For each part, its files in other folders, such as `hypnograms/`. They apply only
            if neither the files of `by_part` nor the recording contain stages.
        skipped_files: The names of nearby files that are not used, each with the reason.
    """

    by_part: tuple[tuple[Path, ...], ...] = ()
    elsewhere: tuple[tuple[Path, ...], ...] = ()
    skipped_files: tuple[str, ...] = ()

    @property
    def files(self) -> list[Path]:
        """All hypnogram files of the night, even if the night was recorded in several pieces."""
        return [file for files in (*self.by_part, *self.elsewhere) for file in files]


def _base_name(file: Path) -> str:
    """Returns a file's stem in lower case, without an ending such as "_psg" or "_eeg"."""
    stem = stem_of(file).casefold()
    if match := _SLEEP_EDF.fullmatch(stem):
        return match[1] + match[2]
    return re.sub(r"(?<=.)[-_. ](psg|eeg|raw|signals?)$", "", stem)


def pair_hypnograms(groups: Sequence[Group], others: Sequence[Path]) -> list[Labels]:
    """Returns the hypnogram files of each night, chosen by their names.

    Args:
        groups: The recording files of each night.
        others: The candidates, which are all files that do not belong to a recording.
    """
    candidates = [file for file in others if not NOT_HYPNOGRAMS.fullmatch(file.name)]
    readable = {file for file in candidates if is_hypnogram(file)}
    owned, strays = _by_owner(groups, candidates)
    unowned = [file for files in strays.values() for file in files if file in readable]
    unowned = _without_outputs(unowned)
    elsewhere, ambiguous = _in_other_folders(groups, unowned)
    assigned = {file for files in elsewhere.values() for file in files}
    alike = _named_alike(groups, [file for file in unowned if file not in assigned])
    nights_in = collections.Counter(group.parts[0].files[0].parent for group in groups)
    found = []
    for number, group in enumerate(groups):
        folder = group.parts[0].files[0].parent
        nearby = [file for file in strays[folder] if file in readable]
        distant = [elsewhere[number, i] for i in range(len(group.parts))]
        distant[0] = [*elsewhere[number, _WHOLE], *distant[0]]
        whole, by_part = owned[number, _WHOLE], [owned[number, i] for i in range(len(group.parts))]
        paired = [*whole, *(file for files in by_part for file in files)]
        is_joined = len(group.parts) > 1 or len(group.parts[0].files) > 1
        # A folder with only the files of one night may have a hypnogram of any name.
        if is_joined and nights_in[folder] == 1 and readable.isdisjoint(paired):
            whole, nearby = nearby, []
        nearby = [file for file in nearby if not any(file in files for files in distant)]
        unread = [file for file in paired if file not in readable]
        skipped_files = [f"{f.name} (its format, {suffix_of(f)}, is not read)" for f in unread]
        skipped_files += ambiguous[number] or alike[number]
        skipped_files += [f"{file.name} (its name fits no recording)" for file in nearby[:6]]
        by_part[0] = [*whole, *by_part[0]]
        used = tuple(tuple(file for file in files if file in readable) for files in by_part)
        further = tuple(tuple(file for file in files if file not in whole) for files in distant)
        found.append(Labels(used, further, tuple(skipped_files)))
    return found


def _by_owner(
    groups: Sequence[Group], files: Sequence[Path]
) -> tuple[dict[tuple[int, int], list[Path]], dict[Path, list[Path]]]:
    """Assigns each file to the recording whose name is the longest prefix of the file's name.

    Args:
        groups: The recording files of each night. A night may be recorded in several pieces.
        files: The files to assign, such as hypnograms.

    Returns:
        Two dictionaries. The first maps (index of a night, index of a piece) to the assigned files,
        where the second index is `_WHOLE` for files that belong to the whole night. The second
        dictionary maps each folder to its files that match no recording.
    """
    parts, wholes = collections.defaultdict(set), collections.defaultdict(set)
    for number, group in enumerate(groups):
        for i, part in enumerate(group.parts):
            for file in (part.path, *part.files):
                for stem in (stem_of(file).casefold(), _base_name(file)):
                    parts[file.parent, stem].add((number, i))
        if len(group.parts) > 1:
            night = names.night_of(stem_of(group.parts[0].path)).key
            for stem in (stem_of(group.path).casefold(), _base_name(group.path), night):
                wholes[group.path.parent, stem].add((number, _WHOLE))
    owners = {key: nights for key, nights in wholes.items() if len(nights) == 1} | parts
    owned, strays = collections.defaultdict(list), collections.defaultdict(list)
    for file in files:
        stem = stem_of(file).casefold()
        cuts = [stem[: separator.start()] for separator in re.finditer(r"[-_. ](?!\d+$)", stem)]
        without_prefix = re.sub(r"^(hypno(gram)?|scoring|stages)[-_. ]", "", stem)
        tried = (stem, *cuts[::-1], _base_name(file), without_prefix)
        keys = ((file.parent, name) for name in tried)
        if key := next((key for key in keys if key in owners), None):
            for owner in owners[key]:
                owned[owner].append(file)
        else:
            strays[file.parent].append(file)
    return owned, strays


def _without_outputs(files: Sequence[Path]) -> list[Path]:
    """Returns the files that no output folder's record lists as written by sleepjax."""
    folders = {file.parent for file in files}
    ours = {f / name for f in folders for night in stored_nights(f) for name in night.entry.files}
    return [file for file in files if file not in ours]


def _in_other_folders(
    groups: Sequence[Group], files: Sequence[Path]
) -> tuple[dict[tuple[int, int], list[Path]], dict[int, list[str]]]:
    """Assigns hypnograms in folders such as `hypnograms/` to recordings, if that leaves no doubt.

    A file must have the recording's name and subfolders, apart from words for the kind of file. It
    may lack the innermost subfolders if only one night then fits.

    Args:
        groups: The recording files of each night. A night may be recorded in several pieces.
        files: The hypnogram files that match no recording in their own folder.

    Returns:
        The assigned files, with the same keys as from `_by_owner`. The second dictionary maps the
        index of a night to the files that fit other nights as well, each with an explanation.
    """
    pieces = {(number, _WHOLE): group.path for number, group in enumerate(groups)}
    for number, group in enumerate(groups):
        pieces |= {(number, i): p.path for i, p in enumerate(group.parts) if p.path != group.path}
    addresses = {owner: _addresses(path) for owner, path in pieces.items()}
    levels = {full[:-1] for full, *_ in addresses.values()}
    files_at, owners_at = collections.defaultdict(list), collections.defaultdict(list)
    for file in files:
        files_at[names.night_address(file)].append(file)
    for owner, (full, *shortened) in addresses.items():
        # If edfs/ has recordings too, hypnograms/p01.txt is of edfs/p01.edf, even if it is missing.
        for address in (full, *(each for each in shortened if each[:-1] not in levels)):
            owners_at[address].append(owner)

    owned, ambiguous = collections.defaultdict(list), collections.defaultdict(list)
    for owner, recording in pieces.items():
        for address in addresses[owner]:
            filed = [f for f in files_at[address] if names.is_filed_as_hypnogram(f, recording)]
            rivals = owners_at[address]
            if not (filed and owner in rivals):
                continue
            if len(rivals) == 1:
                owned[owner] = filed
            else:
                fits = listing([names.path_apart(pieces[each], filed[0]) for each in rivals], 3)
                ambiguous[owner[0]].append(
                    f"{names.path_apart(filed[0], recording)} (it fits each of {fits}, so move it "
                    "beside its own recording)"
                )
            break
    return owned, ambiguous


def _addresses(recording: Path) -> list[tuple[str, ...]]:
    """Returns a recording's `night_address`, followed by versions with ever fewer subfolders."""
    *folders, name = names.night_address(recording) or ("",)
    return [(*folders[:depth], name) for depth in range(len(folders), -1, -1)]


def _named_alike(groups: Sequence[Group], files: Sequence[Path]) -> list[list[str]]:
    """Returns, for each night, some of the unassigned files in other folders that have its name.

    They are for the error message of a night without a hypnogram, so each comes with the reason.
    """
    starting_with = collections.defaultdict(list)
    for file in files:
        words = _addresses(file)[0][-1].split()
        for count in range(1, len(words) + 1):
            starting_with[" ".join(words[:count])].append(file)
    reason = (
        "away from its recording, a file must be in a folder such as hypnograms/ or scorer_1/, "
        "with the recording's subfolders and name"
    )
    found = []
    for group in groups:
        alike = starting_with[_addresses(group.path)[0][-1]][:3]
        paths = [names.path_apart(f, group.path) for f in alike if f.parent != group.path.parent]
        found.append([f"{listing(paths)} ({reason})"] if paths else [])
    return found
