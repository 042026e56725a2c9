"""Two workers with an empty home each, behind a stand-in for gcloud."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support import runs


class Pod:
    """`.ci/pod` makes the image: Python 3.10 as `python3`, and wheels in place of a network."""

    def __init__(self, folder, bucket):
        if not (image := os.environ.get("SLEEPJAX_POD_IMAGE")):
            pytest.skip("SLEEPJAX_POD_IMAGE names no folder that .ci/pod has made.")
        self.homes = [folder / "pod" / f"worker{number}" for number in range(2)]
        for home in self.homes:
            home.mkdir(parents=True)
        self._repository = runs.copy_of_the_package(folder / "repository")
        port = str(runs.free_port())
        self.environment = os.environ | bucket.environment
        self.environment |= {
            "PATH": f"{Path(__file__).with_name('bin')}:{os.environ['PATH']}",
            "POD": str(folder / "pod"),
            "POD_PATH": f"{image}/old/bin:{image}/new/bin:/usr/bin:/bin",
            "EXTRAS": "buckets",
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": f"{image}/wheels",
            "UV_CONFIG_FILE": f"{image}/uv.toml",
            "JAX_PLATFORMS": "cpu",
            "JAX_COORDINATOR_PORT": port,
            "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
        }

    def launch(self, *flags):
        script, address = runs.ROOT / "launch/tpu_pod.sh", self._repository.as_uri()
        return self.run([script, "pod", "zone", address, "gs://lab", *flags])

    def run(self, words):
        return subprocess.run(words, env=self.environment, capture_output=True, text=True)

    def log(self, worker=0):
        return (self.homes[worker] / "sleepjax-pod/log").read_text()

    def is_running(self):
        locks = (home / "sleepjax-pod/lock" for home in self.homes)
        return any(self.run(["flock", "--nonblock", lock, "true"]).returncode for lock in locks)

    def stop(self):
        if all((home / "sleepjax-pod/pid").exists() for home in self.homes) and self.is_running():
            self.run(
                [
                    "kill",
                    "-KILL",
                    *((h / "sleepjax-pod/pid").read_text().strip() for h in self.homes),
                ]
            )
