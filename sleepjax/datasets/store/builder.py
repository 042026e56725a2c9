"""Defines the TFDS builder for all cohorts. It stores one example per epoch, in time order."""

import errno
import functools
import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from tensorflow_datasets.core import dataset_builder

from sleepjax.core import progress
from sleepjax.core.errors import quiet_absl
from sleepjax.core.files import read_arrays, write_arrays, write_json
from sleepjax.datasets.selection import STORE_VERSION, Selection
from sleepjax.datasets.store.epoching import cut_nights
from sleepjax.datasets.store.scorings import SCORER_FIELDS

INDEX_FIELDS = {"flags": np.uint8, "onset_s": np.float64, "stage": np.int8, "breathing": np.int8}
# A reader keeps every shard open. A run has several datasets, and macOS allows 256 open files.
_MAX_SHARDS = 16


class _LocalInfo(tfds.core.DatasetInfo):
    """TFDS's `DatasetInfo`, changed so that it never uses the network."""

    def initialize_from_bucket(self) -> None:
        """Does nothing, so that TFDS does not look for this dataset in its public bucket."""


class EpochBuilder(dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """A TFDS builder that preprocesses the selected nights and stores their epochs in shards.

    It also writes all labels into `index.npz`, so that batches can be sampled without reading any
    signal.
    """

    VERSION = tfds.core.Version(STORE_VERSION)

    def __init__(self, selection: Selection, data_dir: str) -> None:
        self._selection = selection
        config = tfds.core.BuilderConfig(name=selection.key)
        with quiet_absl():
            super().__init__(config=config, data_dir=data_dir, file_format="array_record")
        self._drafts = self.data_path.parent / "nights"

    def _info(self) -> tfds.core.DatasetInfo:
        tensor = functools.partial(tfds.features.Tensor, encoding="bytes")
        features = {name: tensor(shape=(), dtype=dtype) for name, dtype in INDEX_FIELDS.items()}
        features["signal"] = tensor(shape=self._selection.plan.shape, dtype=np.float32)
        return _LocalInfo(
            builder=self,
            description="Preprocessed 30 s epochs with their onsets, labels and quality flags.",
            features=tfds.features.FeaturesDict(features),
            disable_shuffling=True,
        )

    def build(self) -> None:
        """Builds the dataset without using the network, and then deletes the temporary files."""
        for leftover in self.data_path.parent.glob("incomplete.*"):
            leftover.rmtree()
        offline = tfds.download.DownloadConfig(try_download_gcs=False)
        try:
            with quiet_absl():
                self.download_and_prepare(download_config=offline)
        except RuntimeError as error:  # ArrayRecord raises this for a failed write.
            if not re.search("No space left|quota exceeded|File too large", str(error)):
                raise
            raise OSError(errno.ENOSPC, "The disk is full", str(self.data_path.parent)) from error
        if self._drafts.exists():
            self._drafts.rmtree()

    def _log_download_bytes(self) -> None:
        """Does nothing, so that TFDS prints nothing among the results on standard output."""

    _log_download_done = _log_download_bytes

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        """Preprocesses all nights, writes the index, and returns a generator function per shard.

        TFDS calls this method, and stores the examples that each generator yields.
        """
        nights, plan = self._selection.nights, self._selection.plan
        targets = [self._drafts / f"{i}.npz" for i in range(len(nights))]
        skipped = cut_nights(nights, targets, plan, self._selection.data.skip_unreadable)
        drafts = [t for night, t in zip(nights, targets, strict=True) if night.name not in skipped]
        fields = (*INDEX_FIELDS, *SCORER_FIELDS)
        parts = [read_arrays(draft, "entry", *fields) for draft in drafts]
        recordings = [json.loads(str(part["entry"])) for part in parts]
        index = {name: np.concatenate([part[name] for part in parts]) for name in fields}
        write_arrays(self.data_path / "index.npz", index)
        contents = {"recordings": recordings, "skipped": skipped}
        write_json(self.data_path / "recordings.json", contents)
        stored = progress.bar(None, "Storing", "nights", total=len(drafts))

        def examples(files: list[epath.Path]) -> Iterator[tuple[str, dict[str, Any]]]:
            for file in files:
                arrays = read_arrays(file, "signals", *INDEX_FIELDS)
                for i, signal in enumerate(arrays.pop("signals")):
                    example = {name: values[i] for name, values in arrays.items()}
                    example["signal"] = signal
                    yield f"{file.stem}/{i}", example
                    # This frees memory: TFDS keeps every example of a shard, only to count them.
                    example.clear()
                stored.update()

        size = math.ceil(len(drafts) / _MAX_SHARDS)
        shards = [drafts[first : first + size] for first in range(0, len(drafts), size)]
        return {"train": [functools.partial(examples, files) for files in shards]}


@functools.cache
def builder_class(cohort: str) -> type[EpochBuilder]:
    """Returns a subclass of `EpochBuilder` that is named after the cohort.

    TFDS names a dataset after its builder class, so each cohort needs a class of its own.
    """

    class CohortBuilder(EpochBuilder, skip_registration=True):  # type: ignore[call-arg]
        name = f"sleepjax_{cohort}"

    return CohortBuilder
