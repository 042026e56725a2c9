"""The pod script, with the cache and the workdir in an emulated bucket."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.support import gcs, runs
from tests.support.pod import Pod


@pytest.mark.slow
def test_a_pod_trains_stops_and_resumes_and_a_third_machine_reuses_its_cache(lab, tmp_path):
    fields = {"train.passes": 3, "train.steps_per_pass": 40}
    flags = runs.quick_flags("tiny", runs.on_folder(lab) | fields)
    tiny = f"--import={runs.TINY}"
    with gcs.serving() as bucket:
        pod = Pod(tmp_path, bucket)
        try:
            launched = pod.launch(*flags, runs.SLOWLY, "--workdir=gs://lab/run", "--folds=0")
            assert launched.returncode == 0, launched.stderr
            assert pod.is_running(), "The run outlives the connection."
            assert "Stop it first" in pod.launch(*flags).stderr
            runs.wait_for(lambda: "pass 1/3" in pod.log() or not pod.is_running(), 600)
            follow, stop = (line for line in launched.stdout.splitlines() if "gcloud" in line)
            assert "tail" in follow and "--worker=all" in follow
            assert pod.run(shlex.split(stop)).returncode == 0
            runs.wait_for(lambda: not pod.is_running(), 300)
            assert "A checkpoint is saved" in pod.log(), pod.log()

            assert pod.launch("--workdir=gs://lab/run", "--folds=0", tiny).returncode == 0
            runs.wait_for(lambda: not pod.is_running(), 600)
        finally:
            pod.stop()
        assert "in 2 processes" in pod.log() and "resuming from step" in pod.log()
        assert pod.log(0).count("Building") == 1 and "Building" not in pod.log(1)
        assert "3.12" in (pod.homes[0] / "sleepjax-pod/env/pyvenv.cfg").read_text()
        results = json.loads(bucket.storage.get_file("lab", "run/results.json"))
        assert results["pooled"]["stage"]["epochs"] == 2 * 84

        elsewhere = shutil.copytree(lab, tmp_path / "elsewhere", copy_function=shutil.copyfile)
        third = os.environ | bucket.environment
        third |= {"TFDS_DATA_DIR": "gs://lab/tfds", "XDG_CACHE_HOME": str(tmp_path / "third")}
        for words in (
            ["prepare", *runs.quick_flags("tiny", runs.on_folder(elsewhere))],
            [
                "score",
                lab / "p0.edf",
                "--model=gs://lab/run/fold_00",
                tiny,
                f"--out={tmp_path}/scored",
            ],
        ):
            done = subprocess.run(
                [sys.executable, "-m", "sleepjax.main", *words],
                env=third,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0 and "Building" not in done.stderr, done.stderr
