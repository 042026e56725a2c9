"""A cache that is damaged, full or crowded."""

import os
import shutil
import subprocess
import sys
import types

import numpy as np
import pytest

import sleepjax
from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from tests.support import files, runs


def everything(dataset):
    return dataset.read(np.arange(len(dataset)))


@pytest.mark.parametrize(
    ("pattern", "spoil"),
    [
        ("*.array_record-00001*", os.unlink),
        ("*.array_record-00001*", lambda file: os.truncate(file, 300_000)),
        ("*.array_record-00003*", lambda file: os.truncate(file, 0)),
        ("index.npz", lambda file: os.truncate(file, 100)),
    ],
)
def test_a_dataset_with_a_lost_or_truncated_file_is_built_again(
    build, lab, tmp_path, pattern, spoil
):
    whole = everything(build("folder", lab))
    spoil(next(tmp_path.rglob(pattern)))
    with pytest.warns(SleepjaxWarning, match="is damaged"):
        np.testing.assert_array_equal(everything(build("folder", lab)), whole)


def test_a_corrupt_record_is_never_read_and_the_next_run_mends_it(build, lab, tmp_path):
    whole = everything(build("folder", lab))
    with next(tmp_path.rglob("*.array_record-00001*")).open("r+b") as shard:
        shard.seek(400_000)
        shard.write(bytes(64))
    with pytest.raises(SleepjaxError, match=r"(?s)is damaged.*Run the same command again"):
        everything(build("folder", lab))
    np.testing.assert_array_equal(everything(build("folder", lab)), whole)


def test_the_room_is_checked_before_any_night_is_cut(build, lab, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=8_000_000))
    with pytest.raises(SleepjaxError, match=r"needs 8.1 MB.*has 8.0 MB free"):  # 2 × 336 × 12 kB
        build("folder", lab)
    assert not list(tmp_path.rglob("*.npz"))


def limited(flag, words, tmp_path):
    command = ["bash", "-c", f'trap "" XFSZ; ulimit {flag}; exec "$@"', "-", *map(str, words)]
    cache = {"TFDS_DATA_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | cache)


@pytest.mark.slow
def test_a_shard_that_cannot_be_written_gives_a_message_and_the_build_goes_on(tmp_path):
    """Each night's draft fits under the limit, and a shard of three nights does not."""
    words = [sys.executable, "-m", "sleepjax.main", "prepare"]
    words += runs.quick_flags("tiny", {"data.simulation.subjects": 48})
    done = limited("-f 1000", words, tmp_path)
    assert done.returncode == 2 and "Free some space" in done.stderr, done.stderr
    assert limited("-f unlimited", words, tmp_path).returncode == 0


@pytest.mark.slow
def test_three_hundred_nights_with_replay_train_within_256_open_files(tmp_path):
    fields = {"data.simulation.subjects": 300, "train.replay": 0.5, "train.steps_per_pass": 100}
    fields |= {"train.simulation.subjects": 80}
    fields |= {"data.simulation.hours": 0.25, "train.simulation.hours": 0.25}
    words = [*runs.quick_command("tiny", fields), "--folds=0", f"--workdir={tmp_path}/run"]
    done = limited("-n 256", words, tmp_path)
    assert done.returncode == 0, done.stderr


def test_evaluating_builds_no_cache(trained, lab, tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    results = sleepjax.evaluate_model(trained, runs.on_folder(lab), tmp_path / "out")
    assert results["pooled"]["stage"]["epochs"] == 336 and not (tmp_path / "cache").exists()


def test_a_workdir_refuses_signals_that_changed_between_its_folds(lab, tmp_path):
    folder = shutil.copytree(lab, tmp_path / "lab")
    config = runs.quick("tiny", runs.on_folder(folder))
    sleepjax.prepare_run(config, tmp_path / "run")
    channels = sleepjax.read_recording(lab / "p2.edf").channels
    files.write_edf(
        folder / "p2.edf", [(c.label, 2 * c.load(), c.rate_hz, c.unit) for c in channels]
    )
    with pytest.raises(SleepjaxError, match=r"other signals \(those of p2 have changed"):
        sleepjax.cross_validate(config, tmp_path / "run")
