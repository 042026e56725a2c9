"""Reads the signals of a built dataset."""

import os
from pathlib import Path
from typing import Any

import numpy as np


class Records:
    """The ArrayRecord shards that TFDS wrote. Each process opens them for itself, so it pickles."""

    def __init__(self, folder: Path, shape: tuple[int, int]) -> None:
        self.folder, self.shape = folder, shape
        self._source: Any = None
        self._opened_by = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Records, (self.folder, self.shape)

    def __getitem__(self, epochs: np.ndarray) -> np.ndarray:
        from array_record.python.array_record_data_source import ArrayRecordDataSource
        from tensorflow_datasets.proto import tf_example_pb2

        if self._opened_by != os.getpid():
            shards = sorted(map(str, self.folder.glob("*.array_record-*")))
            self._source, self._opened_by = ArrayRecordDataSource(shards), os.getpid()
        signals = np.empty((len(epochs), *self.shape), np.float32)
        # In one call, the shards are read on a thread each.
        records = self._source.__getitems__(epochs.tolist()) if len(epochs) else ()
        for row, record in enumerate(records):
            # TFDS's own decoding takes longer than the reading.
            example = tf_example_pb2.Example.FromString(record)
            feature = example.features.feature["signal"]
            signals[row] = np.frombuffer(feature.bytes_list.value[0], "f4").reshape(self.shape)
        return signals
