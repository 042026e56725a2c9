"""ISRUC-Sleep, subgroup I."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from ml_collections import ConfigDict
from tqdm.auto import tqdm

from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.core.files import locked
from sleepjax.datasets.cohort import Cohort, Night, paired, source_files
from sleepjax.datasets.download import download_dir, fetch

SUBJECTS = range(1, 101)
_URL = "http://dataset.isr.uc.pt/ISRUC_Sleep/subgroupI"


def _unpack(archive: Path, target: Path) -> None:
    command = ["bsdtar", "-xf"] if shutil.which("bsdtar") else ["unrar", "x", "-y"]
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as draft:
        done = subprocess.run([*command, archive], cwd=draft, capture_output=True, check=False)
        archive.unlink()
        found = list(Path(draft).rglob(f"{target.name}.rec"))
        if done.returncode or not found:
            raise SleepjaxError(
                f"{archive} could not be unpacked. Run the command again, or download ISRUC "
                "yourself and set data.source."
            )
        shutil.move(found[0].parent, target)
        Path(draft).mkdir(exist_ok=True)


def _download(base: str) -> Path:
    """ISRUC publishes no checksums, but an archive carries its own."""
    folder = download_dir("isruc")
    with locked(folder / "download.lock", "downloading this cohort"):
        missing = [n for n in SUBJECTS if not (folder / str(n)).is_dir()]
        if missing and not (shutil.which("bsdtar") or shutil.which("unrar")):
            raise SleepjaxError("ISRUC comes as RAR archives. Install bsdtar or unrar.")
        for n in tqdm(missing, "Downloading ISRUC", unit="subject", disable=not missing):
            _unpack(fetch(f"{base}/{n}.rar", folder / f"{n}.rar"), folder / str(n))
    return folder


def _find(data: ConfigDict) -> list[Night]:
    check_choice("data.scorer", str(data.scorer), ("1", "2"))
    files = source_files(data.source or str(_download((data.mirror or _URL).rstrip("/"))))
    recordings = [f for f in files if f.suffix.lower() in (".rec", ".edf") and f.stem.isdecimal()]
    return [
        paired(f.stem, f.stem, f, f.with_name(f"{f.stem}_{data.scorer}.txt"), "rem5")
        for f in sorted(recordings, key=lambda file: int(file.stem))
    ]


ISRUC = Cohort(_find, credit="ISRUC-Sleep (Khalighi et al., 2016)")
