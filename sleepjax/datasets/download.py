"""Downloads of the open cohorts."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path

from ml_collections import ConfigDict
from tqdm.auto import tqdm

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.files import is_bucket, locked
from sleepjax.datasets.cohort import source_files

ATTEMPTS = 4
PAUSE_S = 1.0


def cache_dir() -> str:
    return os.environ.get("TFDS_DATA_DIR") or os.path.expanduser("~/tensorflow_datasets")


def download_dir(cohort: str) -> Path:
    # The readers need local files, also where the cache is a bucket.
    root = "~/.cache" if is_bucket(cache_dir()) else cache_dir()
    return Path(root, "downloads", "sleepjax", cohort).expanduser().absolute()


def fetch(url: str, target: Path, sha256: str | None = None) -> Path:
    """Downloads a file unless it is there. It takes its name only when whole and checked."""
    import pooch

    pooch.get_logger().setLevel("ERROR")
    for attempt in range(ATTEMPTS):
        if target.is_file():
            break
        try:
            with tqdm(desc=target.name, total=1, unit="B", unit_scale=True, leave=False) as bar:
                downloader = pooch.HTTPDownloader(progressbar=bar, timeout=60, chunk_size=1 << 16)
                pooch.retrieve(url, sha256, target.name, target.parent, downloader=downloader)
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None):
                raise  # The disk, not the network.
            if attempt + 1 == ATTEMPTS:
                cause = "its checksum is wrong" if "SHA256" in str(error) else _cause(error)
                raise SleepjaxError(
                    f"{url} could not be downloaded: {cause}.\nCheck the network and run the "
                    "command again, or download the cohort yourself and set data.source."
                ) from error
            time.sleep(PAUSE_S * 2**attempt)
    return target


def _cause(error: Exception) -> str:
    response = getattr(error, "response", None)
    return type(error).__name__ if response is None else f"HTTP status {response.status_code}"


def physionet_files(data: ConfigDict, project: str, wanted: Callable[[str], object]) -> list[Path]:
    """The files whose names are wanted: from `data.source`, or else downloaded and checked."""
    if data.source:
        return [file for file in source_files(data.source) if wanted(file.name)]
    base = (data.mirror or f"https://physionet.org/files/{project}/1.0.0").rstrip("/")
    folder = download_dir(project)
    with locked(folder / "download.lock", "downloading this cohort"):
        listed = fetch(f"{base}/SHA256SUMS.txt", folder / "SHA256SUMS.txt")
        text = listed.read_text(errors="replace")
        lines = re.findall(r"^([0-9a-f]{64}) +((?:[\w-]+/)*\w[\w.-]*)\s*$", text, re.M)
        sums = {name: sha256 for sha256, name in lines if wanted(Path(name).name)}
        if not sums:
            listed.unlink()
            raise SleepjaxError(
                f"{base}/SHA256SUMS.txt lists none of the files. Check the address."
            )
        if missing := [name for name in sorted(sums) if not (folder / name).is_file()]:
            for name in tqdm(missing, f"Downloading {project}", unit="file"):
                fetch(f"{base}/{name}", folder / name, sums[name])
    return [folder / name for name in sorted(sums)]
