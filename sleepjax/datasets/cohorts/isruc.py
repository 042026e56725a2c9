"""Finds and downloads the nights of ISRUC-Sleep, subgroup I."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.core.scorers.training_labels import CONSENSUS, read_scorers
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Extent, Night, published_hypnogram, source_files
from sleepjax.datasets.download import Download, download_dir
from sleepjax.io.placement import place
from sleepjax.io.recordings import read_recording

SUBJECTS = range(1, 101)
_SCORERS = (1, 2)
_URL = "http://dataset.isr.uc.pt/ISRUC_Sleep/subgroupI"
_ADVICE = (
    "ISRUC's own server is reported retired. Its page, sleeptight.isr.uc.pt, links to a manual "
    "download laid out as N/N.rec and N/N_1.txt: name that folder with --config.data.source=DIR, "
    "or a server that has the archives N.rar with --config.data.mirror=URL."
)


def _unpack(archive: Path, target: Path) -> None:
    """Extracts one subject's RAR archive into the folder `target`, and deletes the archive."""
    command = ["bsdtar", "-xf"] if shutil.which("bsdtar") else ["unrar", "x", "-y"]
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as draft:
        done = subprocess.run([*command, archive], cwd=draft, capture_output=True, check=False)
        archive.unlink()
        found = list(Path(draft).rglob(f"{target.name}.rec"))
        if done.returncode or not found:
            raise SleepjaxError(f"{archive} could not be unpacked.\n{_ADVICE}")
        shutil.rmtree(target, ignore_errors=True)
        shutil.move(found[0].parent, target)


def _downloads(data: DataSettings) -> list[Download]:
    """Returns the download of each ISRUC subject's RAR archive.

    ISRUC publishes no checksums, but the checksums inside an archive are verified on extraction.
    """
    base, root, downloads = (data.mirror or _URL).rstrip("/"), download_dir("isruc"), []
    for number in SUBJECTS:
        archive, folder = root / f"{number}.rar", root / str(number)
        recording = folder / f"{number}.rec"
        downloads.append(
            Download(
                urls=(f"{base}/{archive.name}",),
                target=archive,
                provides=(recording, *(_labels(recording, each) for each in _needed(data))),
                unpack=functools.partial(_unpack, archive, folder),
                advice=_ADVICE,
            )
        )
    can_unpack = shutil.which("bsdtar") or shutil.which("unrar")
    if not can_unpack and not all(download.done for download in downloads):
        raise SleepjaxError(f"ISRUC's archives need bsdtar or unrar. Install one.\n{_ADVICE}")
    return downloads


def _labels(recording: Path, scorer: int) -> Path:
    return recording.with_name(f"{recording.stem}_{scorer}.txt")


def _needed(data: DataSettings) -> tuple[int, ...]:
    """Returns the scorers without whose hypnograms a night has no labels."""
    return _SCORERS if data.scorer == CONSENSUS else (data.scorer,)


def _read(file: Path, scorers: tuple[int, ...], data: DataSettings) -> tuple[Recording, Hypnogram]:
    """Reads a recording and the hypnograms of these scorers."""
    recording = read_recording(file)

    def read_scorer(scorer: int) -> Hypnogram:
        return place(published_hypnogram(file, _labels(file, scorer), "rem5"), recording).hypnogram

    readers = {scorer: functools.partial(read_scorer, scorer) for scorer in scorers}
    return recording, read_scorers(str(file), readers, data.scorer, data.classes)


def _night(file: Path, data: DataSettings) -> Night:
    """Returns the night in a recording file, with both scorers unless an unused one is absent."""
    if data.source:
        scorers = tuple(n for n in _SCORERS if n in _needed(data) or _labels(file, n).exists())
        in_cache_key = scorers
    else:
        # The cache key must be the same before and after the archive is unpacked.
        scorers, in_cache_key = _SCORERS, _needed(data)
    files = (file, *(_labels(file, scorer) for scorer in in_cache_key))
    read = functools.partial(_read, file, scorers, data)
    return Night(file.stem, file.stem, files, read, scorers=scorers)


def _find(data: DataSettings) -> list[Night]:
    check_choice("data.scorer", str(data.scorer), ("0", "1", "2"))
    files = source_files(data.source) if data.source else [d.provides[0] for d in _downloads(data)]
    recordings = [f for f in files if f.suffix.lower() in (".rec", ".edf") and f.stem.isdecimal()]
    return [_night(file, data) for file in sorted(recordings, key=lambda file: int(file.stem))]


ISRUC = Cohort(
    _find,
    credit="ISRUC-Sleep (Khalighi et al., 2016)",
    downloads=_downloads,
    extent=Extent(nights=100, subjects=100, epochs=90_000, gigabytes=14),
    reads=("source", "scorer"),
)
