"""Lists the files of a PhysioNet project, either in a user's folder or for downloading."""

import dataclasses
import re
from pathlib import Path

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import source_files
from sleepjax.datasets.download import Download, download_dir, fetch

PHYSIONET_HOST = "https://physionet.org/files"
OPEN_BUCKET = "https://physionet-open.s3.amazonaws.com"


@dataclasses.dataclass(frozen=True)
class PhysioNet:
    """The files that a cohort needs from one project on PhysioNet.

    Attributes:
        project: The project's name in PhysioNet's addresses, such as "sleep-edfx".
        names: A regular expression for the names of the wanted files. Letter case is ignored.
        in_open_bucket: Whether to try PhysioNet's public S3 bucket first, which is much faster.
        version: The version of the project.
    """

    project: str
    names: str
    in_open_bucket: bool = False
    version: str = "1.0.0"

    def files(self, data: DataSettings) -> list[Path]:
        """Returns the local paths of the files that the cohort needs from this PhysioNet project.

        If the setting `data.source` names a folder, the files are looked for there. Otherwise the
        result is the paths to which the files will be downloaded.
        """
        if data.source:
            return [file for file in source_files(data.source) if self._wants(file.name)]
        return [download.target for download in self.downloads(data)]

    def downloads(self, data: DataSettings) -> list[Download]:
        """Fetches the project's list of checksums, and returns a `Download` per wanted file."""
        hosts = (OPEN_BUCKET, PHYSIONET_HOST) if self.in_open_bucket else (PHYSIONET_HOST,)
        bases = [f"{host}/{self.project}/{self.version}" for host in hosts]
        if data.mirror:
            bases = [data.mirror.rstrip("/")]

        def download(name: str, sha256: str | None = None) -> Download:
            target = download_dir(self.project) / name
            return Download(tuple(f"{base}/{name}" for base in bases), target, (target,), sha256)

        listed = download("SHA256SUMS.txt")
        fetch([listed], "the list of files")
        text = listed.target.read_text(errors="replace")
        lines = re.findall(r"^([0-9a-f]{64}) +((?:[\w-]+/)*\w[\w.-]*)\s*$", text, re.M)
        sums = {name: sha256 for sha256, name in lines if self._wants(Path(name).name)}
        if not sums:
            listed.target.unlink()
            raise SleepjaxError(f"{listed.urls[0]} lists none of the files. Check the address.")
        return [download(name, sums[name]) for name in sorted(sums)]

    def _wants(self, name: str) -> bool:
        return bool(re.fullmatch(self.names, name, re.I))
