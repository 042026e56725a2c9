"""Joins several cohorts into one dataset. Each keeps its own cache, and no signal is copied."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.heads import HEADS
from sleepjax.core.labels import UNSCORED
from sleepjax.core.settings import DataSettings, Preprocessing
from sleepjax.datasets.cohorts.nsrr import NSRR_IDS
from sleepjax.datasets.dataset import Dataset, DatasetInfo, RecordingInfo
from sleepjax.datasets.folds import is_presplit
from sleepjax.datasets.store.cache_key import digest
from sleepjax.signal.digest import KnownSignals

Loader = Callable[[DataSettings, Preprocessing], Dataset]


class PooledSignals:
    """Reads signals from several datasets as if the datasets were concatenated.

    A dataset with fewer channels than the others is padded with channels of zeros.
    """

    def __init__(self, parts: Sequence[Dataset]) -> None:
        self.parts, self.shape = parts, max(part.shape for part in parts)
        self._bounds = np.cumsum([0, *map(len, parts)])

    def __getitem__(self, epochs: np.ndarray) -> np.ndarray:
        signals = np.zeros((len(epochs), *self.shape), np.float32)
        part_of = np.searchsorted(self._bounds, epochs, "right") - 1
        for number in np.unique(part_of):
            part, rows = self.parts[number], part_of == number
            signals[rows, :, : part.shape[1]] = part.signals[epochs[rows] - self._bounds[number]]
        return signals


def load_pooled(load: Loader, data: DataSettings, preprocessing: Preprocessing) -> Dataset:
    """Loads the configured cohorts and concatenates them into one dataset.

    Args:
        load: Loads a single cohort, as `prepare` and `placeholder_dataset` do.
        data: The data settings. If `data.cohorts` is empty, they describe a single cohort, whose
            dataset is returned unchanged.
        preprocessing: The preprocessing of all cohorts.
    """
    if not data.cohorts:
        return load(data, preprocessing)
    cohorts = {}
    for label, cohort_data in data.cohorts:
        try:
            cohorts[label] = load(cohort_data, preprocessing)
        except SleepjaxError as error:
            raise SleepjaxError(f'The cohort "{label}": {error}') from error
        if is_presplit(cohorts[label]):
            raise SleepjaxError(
                f'The cohort "{label}" comes already split and has no subjects, so it cannot be '
                "pooled with others. Leave it out of data.cohorts."
            )
    _check_disjoint(cohorts)
    _check_people_differ(cohorts)
    return _pool(cohorts)


def _check_disjoint(cohorts: Mapping[str, Dataset]) -> None:
    """Raises an error if two cohorts contain the same night, judging by its signals."""
    owners: dict[str, str] = {}
    for label, cohort in cohorts.items():
        known = KnownSignals(dict(owners))
        for recording in cohort.recordings:
            # A night that is simulated in memory has no digest, so its name identifies it.
            digests = recording.digests or ((recording.name,) if cohort.info.simulated else ())
            if others := known.owners_of(digests):
                raise SleepjaxError(
                    f"{label}/{recording.name} is the same night as {listing(sorted(others))}. "
                    f"Leave it out of one cohort, for example with data.cohorts.{label}.ids."
                )
            owners |= dict.fromkeys(digests, f"{label}/{recording.name}")


def _check_people_differ(cohorts: Mapping[str, Dataset]) -> None:
    """Raises an error if two cohorts of the NSRR contain one person, as the visits of SHHS do."""
    labels = [label for label, cohort in cohorts.items() if cohort.info.subjects_from == NSRR_IDS]
    for first, second in itertools.combinations(labels, 2):
        if shared := sorted(set(cohorts[first].subjects) & set(cohorts[second].subjects)):
            raise SleepjaxError(
                f'The cohorts "{first}" and "{second}" both contain {listing(shared, 4)}, so a '
                "test subject could be used in training.\nRead both visits as one cohort, or leave "
                f"these people out of one cohort with data.cohorts.{second}.ids."
            )


def _pool(cohorts: Mapping[str, Dataset]) -> Dataset:
    """Concatenates datasets, and prefixes each recording and subject with its cohort's label."""
    parts = list(cohorts.values())
    recordings = [
        dataclasses.replace(
            night,
            name=f"{label}/{night.name}",
            subject=f"{label}/{night.subject}",
            cohort=label,
            family=night.family and f"{label}/{night.family}",
        )
        for label, cohort in cohorts.items()
        for night in cohort.recordings
    ]
    labels = {
        head: np.concatenate(
            [part.labels.get(head, np.full(len(part), UNSCORED, np.int8)) for part in parts]
        )
        for head in HEADS
        if any(head in part.labels for part in parts)
    }
    signals, lengths = PooledSignals(parts), [np.diff(part.bounds) for part in parts]
    scorers = sorted({number for part in parts for number in part.scorers})
    return Dataset(
        signals=signals,
        shape=signals.shape,
        labels=labels,
        flags=np.concatenate([part.flags for part in parts]),
        onsets_s=np.concatenate([part.onsets_s for part in parts]),
        bounds=np.cumsum(np.concatenate([[0], *lengths])),
        recordings=recordings,
        info=_pooled_info(cohorts, recordings),
        scorings=np.concatenate([_scorings(part, scorers) for part in parts]) if scorers else None,
        scorers=tuple(scorers),
        shares=_pooled_shares(parts),
    )


def _scorings(part: Dataset, scorers: list[int]) -> np.ndarray:
    """Returns a cohort's `scorings` with a column for each of the numbered `scorers`."""
    scorings = np.full((len(part), len(scorers)), UNSCORED, np.int8)
    if part.scorings is not None:
        scorings[:, [scorers.index(number) for number in part.scorers]] = part.scorings
    return scorings


def _pooled_shares(parts: Sequence[Dataset]) -> np.ndarray | None:
    """Concatenates the cohorts' `shares`, with zeros for a cohort that has none."""
    if all(part.shares is None for part in parts):
        return None
    classes = len(parts[0].info.classes)
    return np.concatenate(
        [np.zeros((len(p), classes), np.float32) if p.shares is None else p.shares for p in parts]
    )


def _pooled_info(cohorts: Mapping[str, Dataset], recordings: list[RecordingInfo]) -> DatasetInfo:
    """Combines the summaries of several cohorts into the summary of the pooled dataset."""
    by_label = {label: cohort.info for label, cohort in cohorts.items()}
    infos = list(by_label.values())
    with_apnea = [cohort.info for cohort in cohorts.values() if "apnea" in cohort.labels]
    if len({info.apnea_classes for info in with_apnea}) > 1:
        raise SleepjaxError(
            "Some cohorts have subtypes of apnea, and others none. Set data.apnea_classes=binary."
        )
    skipped: dict[str, str] = {}
    for label, info in by_label.items():
        skipped |= {f"{label}/{name}": message for name, message in info.skipped.items()}
    return DatasetInfo(
        name=",".join(by_label),
        simulated=all(info.simulated for info in infos),
        credit="; ".join(info.credit or label for label, info in by_label.items()),
        subjects=len({recording.subject for recording in recordings}),
        subjects_from=", ".join(dict.fromkeys(info.subjects_from for info in infos)),
        recordings=len(recordings),
        counts=_summed([info.counts for info in infos]),
        flat=sum(info.flat for info in infos),
        inputs=max((info.inputs for info in infos), key=len),
        classes=infos[0].classes,
        apnea_classes=(with_apnea or infos)[0].apnea_classes,
        apnea_counts=_summed([info.apnea_counts or {} for info in with_apnea]) or None,
        skipped=skipped,
        fingerprint=digest({label: info.fingerprint for label, info in by_label.items()}),
        cohorts=by_label,
    )


def _summed(counts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Adds up several dictionaries of counts, key by key."""
    total = collections.Counter[str]()
    for each in counts:
        total.update(each)
    return dict(total)
