"""From marks to a hypnogram. Stages tile time; whatever does not is an event."""

import collections
import itertools
import math
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, doubt, listing, warn
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.labels import EPOCH_S, STAGE_SETS, UNSCORED, Stage, merged_stages
from sleepjax.core.recording import check_span
from sleepjax.io.annotations import codes
from sleepjax.io.annotations.marks import MARKER_S, Marks
from sleepjax.io.annotations.vocabulary import (
    LIGHT,
    MEMBERS,
    NREM,
    SLEEP,
    breathing_of,
    code_of,
    is_event,
    stage_of,
)

_LONGEST_EPOCH_S = 60
_EXACT_S = 0.05
# A few epochs without a clear stage are left unscored. Many would change every sleep statistic.
_MOST_UNKNOWN_S, _MOST_UNKNOWN_SHARE = 10 * EPOCH_S, 0.05
_MOST_DISPUTED, _MOST_DISPUTED_SHARE = 2, 0.02


def to_hypnogram(source: Marks, stage_codes: str = "") -> Hypnogram:
    marks = sorted(source.marks, key=lambda mark: mark.onset_s)
    _check_times(source.name, marks)
    meanings, classes = _in_one_set(_meanings(source, marks, stage_codes))
    staged = [mark for mark in marks if meanings.get(mark.name, UNSCORED) != UNSCORED]
    staged = _those_that_are_stages(staged, source.all_stages)
    others = _other_rows(source, marks, staged, meanings)
    rows = sorted([*staged, *others], key=lambda mark: mark.onset_s)
    taken = set(rows)
    events = tuple(
        mark._replace(breathing=mark.breathing or breathing_of(mark.name))
        for mark in marks
        if mark not in taken
    )
    offset_s = _grid_offset_s(staged)
    stages = np.array([meanings.get(row.name, UNSCORED) for row in rows], int)
    step_s = regular_step_s(rows)
    ends_s = _ends_s(rows, step_s)
    _check_unknown_labels(source.name, rows, ends_s, meanings)
    painted = _paint(source.name, rows, stages, ends_s, offset_s)
    if len(painted) and np.all(painted == UNSCORED):
        warn(f"{source.name} marks every epoch as unscored. Check that it is the right file.")
    return Hypnogram(
        source.name,
        merged_stages(painted, len(Stage), classes),
        offset_s,
        events,
        source.origins,
        source.breathing_scored,
        source.assumed_length,
        open_ended=bool(staged) and not step_s and _is_marker(rows[-1]) and stages[-1] != UNSCORED,
        classes=STAGE_SETS[classes if staged else len(Stage)],
        empty_lines=source.empty_lines,
        bouts=_bouts(rows, ends_s, merged_stages(stages, len(Stage), classes), offset_s),
    )


def _bouts(
    rows: list[Event], ends_s: np.ndarray, stages: np.ndarray, offset_s: float
) -> np.ndarray | None:
    """Returns the start, end and stage of each row, unless the epochs say just as much."""
    if all(_is_whole(row.onset_s - offset_s) for row in rows):
        return None
    return np.column_stack([[row.onset_s for row in rows], ends_s, stages])


def _check_unknown_labels(
    name: str, rows: list[Event], ends_s: np.ndarray, meanings: dict[str, int]
) -> None:
    unknown = np.array([row.name not in meanings for row in rows], bool)
    if not unknown.any():
        return
    labels = listing(sorted({row.name for row in rows} - meanings.keys()))[:300]
    lengths_s = ends_s - [row.onset_s for row in rows]
    unknown_s = lengths_s[unknown].sum()
    cause = f"{name}: {labels} is no stage that sleepjax knows"
    fix = "Rename stages to W, N1, N2, N3 or REM"
    if unknown_s > max(_MOST_UNKNOWN_S, _MOST_UNKNOWN_SHARE * lengths_s.sum()):
        doubt(f'{cause}, and covers {unknown_s / 60:.0f} min.\n{fix}, and unscored epochs to "?".')
    else:
        warn(f"{cause}, so those epochs are unscored. {fix}.")


def _check_times(name: str, marks: list[Event]) -> None:
    for mark in marks:
        check_span(name, mark.onset_s)
        check_span(name, mark.onset_s + mark.duration_s)
        if mark.duration_s < 0:
            raise SleepjaxError(
                f'{name}: "{mark.name}" at {mark.onset_s:g} s ends before it starts. Correct it.'
            )


def _is_marker(mark: Event) -> bool:
    return mark.duration_s <= MARKER_S


def _is_whole(time_s: float, epoch_s: float = EPOCH_S, within_s: float = MARKER_S) -> bool:
    return abs(math.remainder(time_s, epoch_s)) <= within_s


def tiles_time(marks: Sequence[Event]) -> bool:
    """Whether most marks meet the next, last whole epochs, or start on one grid of epochs."""
    lasting = [mark for mark in marks if not _is_marker(mark)]
    if not lasting or 2 * len(lasting) < len(marks):
        return _keep_to_a_grid(marks)
    following_s = [*(mark.onset_s for mark in lasting[1:]), math.inf]
    fitting = sum(
        abs(mark.onset_s + mark.duration_s - next_s) <= MARKER_S
        or (mark.duration_s > 20 and _is_whole(mark.duration_s, within_s=0.25))
        for mark, next_s in zip(lasting, following_s, strict=True)
    )
    return 2 * fitting >= len(lasting) or (len(marks) > 2 and _keep_to_a_grid(marks))


def _keep_to_a_grid(marks: Sequence[Event]) -> bool:
    """Epochs of 20, 30 and 60 s all start a multiple of 10 s apart."""
    steps_s = np.diff([mark.onset_s for mark in marks])
    whole = sum(_is_whole(step_s, 10, _EXACT_S) for step_s in steps_s)
    other_step_s = regular_step_s(marks) or math.nan
    return 4 * whole >= 3 * len(steps_s) or other_step_s % 0.5 == 0


def regular_step_s(rows: Sequence[Event]) -> float | None:
    """The length of an epoch if there is a row for each, and None if only for each change."""
    steps_s = [round(b.onset_s - a.onset_s, 1) for a, b in itertools.pairwise(rows)]
    counted = collections.Counter(step_s for step_s in steps_s if step_s > 0)
    if not counted:
        return None
    step_s, count = counted.most_common(1)[0]
    # The last row may repeat a stage only to close it.
    pairs = zip(rows, rows[1:-1], steps_s, strict=False)
    repeats = sum(a.name == b.name and step == step_s for a, b, step in pairs)
    is_regular = count == counted.total() > 1 or (repeats and 2 * count >= counted.total())
    return step_s if is_regular and step_s <= _LONGEST_EPOCH_S else None


def _meanings(source: Marks, marks: list[Event], stage_codes: str) -> dict[str, int]:
    """The stage of each label that may name one."""
    labels = {mark.name for mark in marks}
    found = {label: stage for label in labels if (stage := stage_of(label)) is not None}
    coded = [mark for mark in marks if code_of(mark.name) is not None or mark.name in found]
    # Trigger codes fall anywhere, and a clock's ticks are all the same.
    is_varied = len({mark.name for mark in coded}) > 1 or bool(stage_codes or source.coding)
    if source.all_stages or (is_varied and len(coded) > 1 and tiles_time(coded)):
        found |= codes.decode(source, labels, stage_codes)
    return found


def _in_one_set(meanings: dict[str, int]) -> tuple[dict[str, int], int]:
    """Each label as one of the five stages, and how many classes the labels tell apart.

    Beside one of its own members, a label such as Light is no stage.
    """
    used, classes = set(meanings.values()), len(Stage)
    found = {label: stage for label, stage in meanings.items() if stage not in MEMBERS}
    for merged, count in ((LIGHT, 4), (NREM, 3), (SLEEP, 2)):
        if merged in used and MEMBERS[merged].isdisjoint(found.values()):
            found |= {label: Stage.N2 for label, stage in meanings.items() if stage == merged}
            classes = count
    return found, classes


def _those_that_are_stages(named: list[Event], all_stages: bool) -> list[Event]:
    """A note of a rapid eye movement or of a brief waking names a stage too."""
    lasting = [mark for mark in named if not _is_marker(mark)]
    if lasting and tiles_time(lasting):
        # Beside them, a marker is a stage only where it fills a hole in their grid.
        ends_s = np.maximum.accumulate([mark.onset_s + mark.duration_s for mark in lasting])
        before = np.searchsorted([m.onset_s for m in lasting], [m.onset_s for m in named], "right")
        return [
            mark
            for mark, count in zip(named, before, strict=True)
            if not _is_marker(mark)
            or (
                _is_whole(mark.onset_s - lasting[0].onset_s)
                and not (count and ends_s[count - 1] > mark.onset_s + MARKER_S)
            )
        ]
    if 2 * len(lasting) > len(named):
        # Scored freehand, stages still fill most of their time.
        span_s = named[-1].onset_s + named[-1].duration_s - named[0].onset_s
        covered_s = sum(mark.duration_s for mark in named)
        return named if covered_s >= max(span_s / 2, EPOCH_S) else []
    is_varied = len({mark.name for mark in named}) > 1
    return named if all_stages or is_varied or tiles_time(named) else []


def _other_rows(
    source: Marks, marks: list[Event], staged: list[Event], meanings: dict[str, int]
) -> list[Event]:
    """The marks that stand where a stage would: "Movement", and labels that are not known."""
    zero_s = staged[0].onset_s if staged else 0.0
    starts = {round(mark.onset_s) for mark in staged}
    has_markers = any(map(_is_marker, staged)) or not staged
    epoch_s = regular_step_s(staged) or EPOCH_S

    def is_row(mark: Event) -> bool:
        meaning = meanings.get(mark.name)
        if meaning is None and (
            not staged or is_event(mark.name) or code_of(mark.name) is not None
        ):
            return False
        if meaning not in (None, UNSCORED) or round(mark.onset_s) in starts:
            return False
        within_s = _EXACT_S if meaning is None and not source.all_stages else MARKER_S
        on_grid = any(_is_whole(mark.onset_s - zero_s, s, within_s) for s in (epoch_s, EPOCH_S))
        if _is_marker(mark):
            return has_markers and (on_grid or source.all_stages)
        if meaning is None and not _is_whole(mark.duration_s, epoch_s):
            return False
        return on_grid and mark.duration_s >= epoch_s - MARKER_S

    rows = list(filter(is_row, marks))
    if has_markers:
        return rows
    # An unknown label on top of a stage is an event that happens to last whole epochs.
    ends_s = np.maximum.accumulate([mark.onset_s + mark.duration_s for mark in staged])
    before = np.searchsorted([m.onset_s for m in staged], [row.onset_s for row in rows], "right")
    return [
        row
        for row, count in zip(rows, before, strict=True)
        if row.name in meanings or not count or ends_s[count - 1] <= row.onset_s + MARKER_S
    ]


def _grid_offset_s(staged: list[Event]) -> float:
    """Where the grid of 30 s starts: where most stages do, or else at the first."""
    phases = [round(mark.onset_s % EPOCH_S, 3) % EPOCH_S for mark in staged]
    if not phases:
        return 0.0
    phase_s, count = collections.Counter(phases).most_common(1)[0]
    if 4 * count < 3 * len(phases) or all(_is_whole(p - phases[0], 5, _EXACT_S) for p in phases):
        phase_s = phases[0]
    return 0.0 if phase_s > EPOCH_S - _EXACT_S else float(phase_s)


def _ends_s(rows: list[Event], step_s: float | None) -> np.ndarray:
    """A marker lasts one epoch if each has one, and otherwise until the next."""
    onsets_s, durations_s = np.reshape([row[:2] for row in rows], (-1, 2)).T
    beyond_s = np.append(onsets_s, onsets_s[-1:] + (step_s or EPOCH_S))
    next_s = beyond_s[np.searchsorted(onsets_s, onsets_s, "right")]
    if step_s:
        next_s = np.where(next_s - onsets_s > step_s + MARKER_S, onsets_s + step_s, next_s)
    return np.where(durations_s > MARKER_S, onsets_s + durations_s, next_s)


def _paint(
    name: str, rows: list[Event], stages: np.ndarray, ends_s: np.ndarray, offset_s: float
) -> np.ndarray:
    """Gives each epoch the stage at its middle."""
    if not rows:
        return np.zeros(0, np.int8)
    onsets_s = np.array([row.onset_s for row in rows])
    changes_s = onsets_s[1:][(np.diff(stages) != 0) & (stages[1:] != UNSCORED)]
    if not all(_is_whole(change_s - offset_s) for change_s in changes_s):
        warn(f"{name} is not scored in epochs of 30 s; each takes the stage at its middle.")
    first, last = (
        np.ceil((times_s - offset_s) / EPOCH_S - 0.5).clip(0).astype(int)
        for times_s in (onsets_s, ends_s)
    )
    steps = np.zeros((last.max() + 1, 6), int)
    np.add.at(steps, (first, stages), 1)
    np.add.at(steps, (last, stages), -1)
    covered = steps.cumsum(axis=0)[:-1, :5] > 0
    disputed = int(np.sum(covered.sum(axis=1) > 1))
    if disputed > max(_MOST_DISPUTED, _MOST_DISPUTED_SHARE * covered.any(axis=1).sum()):
        doubt(
            f"{name} gives {disputed} epochs more than one stage.\nIf it contains several scorings "
            "or nights, save each in its own file. Otherwise, correct its onsets and durations."
        )
    elif disputed:
        warn(f"{name} gives {disputed} epochs more than one stage; they count as unscored.")
    return np.where(covered.sum(axis=1) == 1, covered.argmax(axis=1), UNSCORED).astype(np.int8)
