"""What `train` says before it pays for anything."""

import re
import types

import pytest

from sleepjax import estimate_run
from sleepjax.core.errors import SleepjaxWarning
from sleepjax.experiment.planning import timing
from sleepjax.training import step
from tests.support import runs, server


@pytest.fixture(autouse=True)
def _empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("sleepjax.datasets.download.PAUSE_S", 0)
    monkeypatch.chdir(tmp_path)


def cohort(url):
    return {"data.name": "sleep_edf_20", "data.mirror": url, "cv.val_fraction": 0}


@pytest.mark.cpu_only
def test_check_says_devices_download_and_time_and_leaves_nothing(cli, sleep_edf, tmp_path):
    with server.serving(sleep_edf) as served:
        code, _, said = cli("train", *runs.quick_flags("nightjar", cohort(served.url)), "--check")
    megabytes = sum(file.stat().st_size for file in sleep_edf.glob("*/SC4[01]*")) / 1e6
    assert code == 0 and "Devices: 1 CPU" in said and f"Download: {megabytes:.1f} MB" in said
    assert re.search(r"2 folds will take about \d+ seconds", said)
    assert list(served.requests) == ["/SHA256SUMS.txt"] and not (tmp_path / "runs").exists()


def test_train_says_it_before_it_downloads(cli, sleep_edf):
    (sleep_edf / "sleep-cassette/SC4001E0-PSG.edf").unlink()
    with server.serving(sleep_edf) as served:
        code, _, said = cli("train", *runs.quick_flags("nightjar", cohort(served.url)))
    assert code == 2 and said.index("will take about") < said.index("could not be downloaded")


@pytest.mark.cpu_only
def test_the_published_kaleep_is_sent_to_the_small_one_even_without_a_network(cli, monkeypatch):
    monkeypatch.setattr(timing, "_time_step", lambda *_: 3.0)
    mirror = f"--config.data.mirror=http://127.0.0.1:{runs.free_port()}"
    code, _, said = cli("train", "--config=kaleep", mirror, "--check")
    # Ten folds of 100 passes, each of 80 % of 42,308 epochs in batches of 64, and their validation.
    hours = 10 * 100 * 42_308 * (0.8 + 0.1 / 3) / 64 * 3.0 / 3600
    assert float(re.search(r"about (\d+) hours", said)[1]) == pytest.approx(hours, rel=0.05)
    assert code == 0 and "Download: about 2.0 GB" in said
    assert f"sleepjax train --config=kaleep:small {mirror}" in said


def test_the_estimate_counts_a_folder_that_is_not_built_and_only_unfinished_folds(
    lab, trained, monkeypatch, tmp_path
):
    monkeypatch.setattr(timing, "_time_step", lambda *_: 1.0)
    fields = {"train.steps_per_pass": 0, "train.batch_size": 4, "cv.val_fraction": 0}
    found = estimate_run(runs.quick("kaleep", runs.on_folder(lab) | fields))
    assert found["seconds"] == pytest.approx(2 * (168 / 4) * (1 + 1 / 3))
    assert not list(tmp_path.glob("cache/*/*/1.0.0"))
    finished = runs.quick("nightjar", runs.on_folder(lab) | {"train.steps_per_pass": 40})
    assert estimate_run(finished, trained)["seconds"] == 0


@pytest.mark.cpu_only
def test_an_idle_gpu_is_warned_of(lab, monkeypatch):
    monkeypatch.setattr(timing, "_time_step", lambda *_: 1.0)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.warns(SleepjaxWarning, match="NVIDIA GPU, but JAX is on the CPU"):
        estimate_run(runs.quick("kaleep", runs.on_folder(lab)))


@pytest.mark.cpu_only
def test_a_backend_may_give_no_memory_analysis(monkeypatch):
    monkeypatch.setattr("sleepjax.runtime.machine.memory_bytes", lambda: 1000)
    step.check_memory(types.SimpleNamespace(memory_analysis=lambda: None))
    large = types.SimpleNamespace(temp_size_in_bytes=2000)
    with pytest.raises(MemoryError):
        step.check_memory(types.SimpleNamespace(memory_analysis=lambda: large))
