"""The TFDS builder of every cohort: one ArrayRecord example an epoch, in time order."""

import contextlib
import functools
import json
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from absl import logging
from etils import epath
from tensorflow_datasets.core import dataset_builder, decode
from tensorflow_datasets.proto import tf_example_pb2
from tqdm.auto import tqdm

from sleepjax.core.files import read_arrays, write_arrays, write_json
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.staging import Plan, stage_nights

INDEX_FIELDS = {"flags": np.uint8, "onset_s": np.float64, "stage": np.int8, "breathing": np.int8}
# A reader keeps every shard open, and a process may open only so many files.
_MAX_SHARDS = 200


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """TFDS warns of every dataset that is not built yet."""
    logger = logging.get_absl_logger()
    level = logger.level
    logger.setLevel("ERROR")
    try:
        yield
    finally:
        logger.setLevel(level)


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would look this dataset up in its public bucket."""


class EpochBuilder(dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Beside the shards it writes an index of the labels, so that sampling reads no signal."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(
        self, key: str, nights: list[Night], plan: Plan, skip_unreadable: bool, data_dir: str
    ) -> None:
        self._nights, self._plan, self._skip_unreadable = nights, plan, skip_unreadable
        self._shape = (plan.recipe.samples, len(plan.channels))
        config = tfds.core.BuilderConfig(name=key)
        with _quiet():
            super().__init__(config=config, data_dir=data_dir, file_format="array_record")
        self._staging = self.data_path.parent / "staging"

    def _info(self) -> tfds.core.DatasetInfo:
        tensor = functools.partial(tfds.features.Tensor, encoding="bytes")
        features = {name: tensor(shape=(), dtype=dtype) for name, dtype in INDEX_FIELDS.items()}
        features["signal"] = tensor(shape=self._shape, dtype=np.float32)
        return _LocalInfo(
            builder=self,
            description="Preprocessed 30 s epochs with their onsets, labels and quality flags.",
            features=tfds.features.FeaturesDict(features),
            disable_shuffling=True,
        )

    def is_prepared(self) -> bool:
        with _quiet():
            return super().is_prepared()

    def build(self) -> None:
        for leftover in self.data_path.parent.glob("incomplete.*"):
            leftover.rmtree()
        with _quiet():
            self.download_and_prepare(
                download_config=tfds.download.DownloadConfig(try_download_gcs=False)
            )
        if self._staging.exists():
            self._staging.rmtree()

    def _log_download_bytes(self) -> None:
        """TFDS would print to standard output, which is kept for results."""

    _log_download_done = _log_download_bytes

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        targets = [self._staging / f"{i}.npz" for i in range(len(self._nights))]
        skipped = stage_nights(self._nights, targets, self._plan, self._skip_unreadable)
        staged = [
            (n, t) for n, t in zip(self._nights, targets, strict=True) if n.name not in skipped
        ]
        parts = [read_arrays(target, "about", *INDEX_FIELDS) for _, target in staged]
        recordings = [
            {"name": night.name, "epochs": len(part["stage"]), **json.loads(str(part["about"]))}
            for (night, _), part in zip(staged, parts, strict=True)
        ]
        index = {name: np.concatenate([part[name] for part in parts]) for name in INDEX_FIELDS}
        write_arrays(self.data_path / "index.npz", index)
        write_json(
            self.data_path / "recordings.json", {"recordings": recordings, "skipped": skipped}
        )
        progress = tqdm(None, "Storing", len(staged), unit="night", delay=2, mininterval=2)

        def examples(files: list[epath.Path]) -> Iterator[tuple[str, dict[str, Any]]]:
            for file in files:
                arrays = read_arrays(file, "signals", *INDEX_FIELDS)
                for i, signal in enumerate(arrays.pop("signals")):
                    example = {name: values[i] for name, values in arrays.items()}
                    example["signal"] = signal
                    yield f"{file.stem}/{i}", example
                    # TFDS keeps every example of a shard, only to count them.
                    example.clear()
                progress.update()

        size = -(-len(staged) // _MAX_SHARDS)
        shards = [[file for _, file in staged[i : i + size]] for i in range(0, len(staged), size)]
        return {"train": [functools.partial(examples, files) for files in shards]}

    def signals(self) -> Any:
        """A Grain dataset of the epochs' signals, for reading at random."""
        import grain

        # TFDS's own decoding takes longer than the reading.
        raw = self.as_data_source("train", deserialize_method=decode.DeserializeMethod.RAW_BYTES)

        def parse(record: bytes) -> np.ndarray:
            feature = tf_example_pb2.Example.FromString(record).features.feature["signal"]
            return np.frombuffer(feature.bytes_list.value[0], np.float32).reshape(self._shape)

        return grain.MapDataset.source(raw).map(parse)


@functools.cache
def builder_class(cohort: str) -> type[EpochBuilder]:
    """TFDS names a dataset after its builder, so each cohort has a class of its own."""
    fields = {"name": f"sleepjax_{cohort}", "__module__": __name__}
    options = {"skip_registration": True}
    return types.new_class(cohort, (EpochBuilder,), options, lambda body: body.update(fields))
