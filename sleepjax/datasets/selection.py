"""Works out which nights a config asks for, how to preprocess them, and what to download."""

import collections
import dataclasses
import functools
import re
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, listing, plural, warn
from sleepjax.core.settings import DataSettings, Preprocessing
from sleepjax.datasets.cohort import Cohort, Night
from sleepjax.datasets.cohorts import COHORTS, find_nights
from sleepjax.datasets.download import Download, local_cache_dir
from sleepjax.datasets.finding.names import folded, without_extension
from sleepjax.datasets.store.cache_key import building_code, cache_key
from sleepjax.datasets.store.epoching import Plan
from sleepjax.io.recordings import existing_file
from sleepjax.io.tables.cells import read_text

STORE_VERSION = "1.0.0"


@dataclasses.dataclass(frozen=True)
class Selection:
    """Everything that is needed to build one cohort's dataset, or to find it in the cache.

    Attributes:
        data: The data settings.
        cohort: The cohort that `data.name` names.
        plan: How each night is turned into epochs.
        nights: The cohort's nights, or only those listed in `data.ids`.
        downloads: The downloads that provide the files of these nights.
    """

    data: DataSettings
    cohort: Cohort
    plan: Plan
    nights: list[Night]
    downloads: list[Download]

    @functools.cached_property
    def code(self) -> str:
        """A digest of the source code that builds the dataset, as it was when first accessed."""
        return building_code()

    @functools.cached_property
    def key(self) -> str:
        """The dataset's name in the cache: a digest of its files, its settings and the code.

        Computing it reads every input file whose checksum is not yet known.
        """
        return cache_key(self.data, self.plan, self.nights, self.downloads, self.code)

    @property
    def cache_subfolder(self) -> str:
        """The dataset's path relative to the root of the cache."""
        return f"sleepjax_{self.data.name}/{self.key}"

    @property
    def folder(self) -> Path:
        """The local folder of the built dataset. It exists only once the build is complete."""
        return (local_cache_dir() / self.cache_subfolder / STORE_VERSION).absolute()


def cohort_of(data: DataSettings) -> Cohort:
    """Returns the cohort that `data.name` names, or raises an error that lists the choices."""
    COHORTS.check(data.name, "data.name")
    return COHORTS[data.name]


def select(data: DataSettings, preprocessing: Preprocessing) -> Selection:
    """Lists the nights that the settings ask for, and the downloads that those nights need.

    It reads no signals, and downloads nothing except a cohort's list of files.
    """
    cohort = cohort_of(data)
    plan, nights = plan_of(data, preprocessing), _nights(data)
    needed = {file for night in nights for file in night.files}
    offered = cohort.downloads(data) if cohort.downloads and not data.source else []
    downloads = [download for download in offered if needed.intersection(download.provides)]
    return Selection(data, cohort, plan, nights, downloads)


def _split_names(text: str) -> tuple[str, ...]:
    """Splits a comma-separated list of names, and drops spaces and empty names."""
    return tuple(name.strip() for name in text.split(",") if name.strip())


def takes_raw_arrays(data: DataSettings) -> bool:
    """Returns whether every configured cohort consists of NumPy arrays that skip preprocessing.

    Such arrays are already cut into epochs, and are used unchanged unless `data.preprocess_arrays`
    is set.
    """
    return all(cohort_of(part).preprocessed and not part.preprocess_arrays for part in data.each)


def plan_of(data: DataSettings, preprocessing: Preprocessing) -> Plan:
    """Returns the plan for turning nights into epochs, from the settings and cohort defaults."""
    cohort, unit = cohort_of(data), data.unit
    if not (channels := _split_names(data.channels)):
        raise SleepjaxError("data.channels is empty. Name a role, such as eeg.")
    if takes_raw_arrays(data):
        preprocessing, unit = preprocessing.skipped(), "a.u."
    trim = cohort.trim_wake_min if data.trim_wake_min is None else data.trim_wake_min
    trim = None if trim is None or trim < 0 else float(trim)
    prefer = (*_split_names(data.prefer), *cohort.prefer)
    # Published cohorts are never read strictly: users cannot correct their files, and results are
    # comparable only if everyone tests on the same nights.
    strict = data.strict and not cohort.is_published
    return Plan(preprocessing, channels, prefer, dict(cohort.labels), unit, trim, strict)


def _nights(data: DataSettings) -> list[Night]:
    """Returns the cohort's nights, restricted to `data.ids`, and checks that names are unique."""
    nights = find_nights(data)
    if not nights:
        raise SleepjaxError(
            f'{data.source} contains no recordings for the dataset "{data.name}". '
            "Check data.source and data.name; docs/cohorts.md has the layouts."
        )
    counts = collections.Counter(night.name for night in nights)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise SleepjaxError(
            f"{data.source} contains {listing(twice)} more than once. Keep one of each."
        )
    return _listed_nights(nights, data.ids, data.source) if data.ids else nights


def _as_id(name: str) -> str:
    """Normalises a night's name or path, for comparison with the user's list of nights to include.

    Letter case, accents, spaces and the extension are removed. The list is the file `data.ids`.
    """
    return without_extension(folded(name).replace("\\", "/").removeprefix("./"))


def _listed_nights(nights: list[Night], file: str, source: str) -> list[Night]:
    """Returns only those of `nights` that are listed in the text file `file`.

    The file may identify a night by its name ("shhs1-200001"), by the id after the last hyphen
    ("200001"), or by its path relative to the folder `source`.
    """
    ids = set(map(_as_id, re.findall(r"[^\s,;\"']+", read_text(existing_file(file)))))
    ids -= {"id", "ids", "nsrrid", "recording"}  # The file may have a header.
    root, spellings = Path(source).expanduser().absolute(), []
    for night in nights:
        below = [f.relative_to(root).as_posix() for f in night.files[:1] if f.is_relative_to(root)]
        spellings.append({night.name.rpartition("-")[2], *map(_as_id, [night.name, *below])})
    absent = sorted(ids.difference(*spellings))
    for name in absent:
        if fitting := [night.name for night in nights if _as_id(night.name).endswith(f"/{name}")]:
            raise SleepjaxError(
                f'{file} lists "{name}", which fits {listing(fitting, 4)}. Write the whole path.'
            )
    chosen = [night for night, names in zip(nights, spellings, strict=True) if names & ids]
    if not chosen:
        raise SleepjaxError(f"{file} names none of the recordings, such as {nights[0].name}.")
    if absent:
        warn(f"{file} lists {plural(len(absent), 'missing recording')}: {listing(absent, 4)}.")
    return chosen
