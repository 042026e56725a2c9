"""Offers a config's preprocessed epochs as a dataset, for a user's own training loop."""

import operator
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from sleepjax.config.parsed import parse_config
from sleepjax.core.errors import SleepjaxError, plural
from sleepjax.core.labels import UNSCORED
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import Dataset, removed_by_limit
from sleepjax.datasets.finding.visits import check_subjects_are_known
from sleepjax.datasets.folds import count_folds, split_fold
from sleepjax.datasets.pooling import load_pooled
from sleepjax.datasets.prepare import prepare
from sleepjax.datasets.unused_fields import explain_data_fields


class EpochDataset:
    """The preprocessed epochs of all recordings, in time order, as `load_dataset` returns them.

    It supports `len`, indexing and pickling. Each item is a dictionary:

    - `signal`: The preprocessed signal, as float32 with the shape [samples, channels].
    - `stage`: 0 to 4 for W to REM, or -1 if unscored. Fewer `data.classes` also count from 0.
    - `soft_labels`: A probability for each stage, as float32: the scorers' shares with
      `data.scorer=0`, the soft labels of an array file, or else one-hot. It is zero if unscored.
    - `apnea`: An index into `summary["apnea_classes"]` or -1, if the data has such labels.
    - `valid`: Whether the epoch has both a signal and a label. Epochs in gaps are kept as invalid.
    - `subject`, `recording`, `onset_s`: Where the epoch comes from.

    Example:
        >>> data = sleepjax.load_dataset(config)
        >>> len(data), data[0]["signal"].shape
        (336, (3000, 1))
    """

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self._dataset, self._settings = dataset, settings
        self._heads = [head for head in ("stage", "apnea") if head in dataset.labels]
        self._valid = dataset.labelled(self._heads[:1])

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> dict[str, Any]:
        dataset, epoch = self._dataset, range(len(self))[operator.index(index)]
        recording = dataset.recordings[dataset.recording_of[epoch]]
        return {
            "signal": dataset.read(np.array(epoch)),
            "stage": UNSCORED,
            **{head: int(dataset.labels[head][epoch]) for head in self._heads},
            "soft_labels": dataset.soft_stages(np.array(epoch)),
            "valid": bool(self._heads and self._valid[epoch]),
            "subject": recording.subject,
            "recording": recording.name,
            "onset_s": float(dataset.onsets_s[epoch]),
        }

    def __repr__(self) -> str:
        info = self._dataset.info
        return (
            f"<EpochDataset {info.name}: {len(self):,} epochs shaped {self._dataset.shape}, "
            f"of {plural(info.subjects, 'subject')}>"
        )

    @property
    def summary(self) -> dict[str, Any]:
        """Summarises the dataset, as `sleepjax prepare --json` does.

        Returns:
            A dictionary with the dataset's name and its counts of subjects, recordings and stages.
            If `signal.limit_uv` is set, `limit_uv` counts the epochs that exceed it.

        Example:
            >>> sleepjax.load_dataset(config).summary["subjects"]
            4
        """
        summary = self._dataset.info.to_json()
        if self._settings.signal.limit_uv and self._dataset.labels:
            summary["limit_uv"] = removed_by_limit(self._dataset, self._settings)
        return summary

    def split(self, fold: int) -> dict[str, np.ndarray]:
        """Splits the epochs exactly as `cross_validate` does for one fold, by default by subject.

        The parts still contain the epochs that are not `valid`, or that exceed `signal.limit_uv`.

        Args:
            fold: The number of the fold, from 0.

        Returns:
            The indices of the epochs in each part, under the keys "train", "val" and "test".

        Example:
            >>> list(sleepjax.load_dataset(config).split(0))
            ['train', 'val', 'test']
        """
        check_subjects_are_known(self._dataset.recordings)
        count = count_folds(self._dataset, self._settings.cv)
        if fold not in range(count):
            raise SleepjaxError(f"There is no fold {fold}. The folds are 0 to {count - 1}.")
        split = split_fold(self._dataset, self._settings.cv, self._settings.seed, fold)
        return {part: np.flatnonzero(mask) for part, mask in split.parts().items()}


def load_dataset(config: ConfigDict) -> EpochDataset:
    """Loads a config's dataset. If it is not cached yet, it is downloaded and preprocessed first.

    Args:
        config: A config from `load_config` or `base_config`.

    Returns:
        An `EpochDataset`, which the data loaders of Grain and PyTorch accept as it is.

    Example:
        >>> data = sleepjax.load_dataset(config)
        >>> data[5]["signal"].shape, data[5]["onset_s"]
        ((3000, 1), 150.0)
    """
    parsed = parse_config(config)
    parsed.reject_unused(parsed.unused_fields(explain_data_fields))
    settings = parsed.settings
    dataset = load_pooled(prepare, settings.data, settings.signal)
    return EpochDataset(dataset, settings)
