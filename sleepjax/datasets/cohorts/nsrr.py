"""Finds the nights of the cohorts of the National Sleep Research Resource (NSRR).

All of them have the same layout, so one function reads them, and the table `STUDIES` lists what
differs. The facts are from each cohort's documentation at sleepdata.org.
"""

import csv
import dataclasses
import functools
import inspect
import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, check_choice, listing, log_decision, plural, warn
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import Breathing
from sleepjax.core.recording import Recording
from sleepjax.core.settings import DataSettings
from sleepjax.datasets.cohort import Cohort, Night, by_name, paired, source_files
from sleepjax.datasets.finding.names import natural_order
from sleepjax.io import montages
from sleepjax.io.tables.cells import read_text

# The value of `Night.subject_from`. Such a subject's name means one person in every dataset.
NSRR_IDS = "the NSRR's ids"


@dataclasses.dataclass(frozen=True)
class Study:
    """What distinguishes one NSRR cohort from the others.

    Attributes:
        title: The cohort's full name, for reports.
        visits: For each visit in order, a regular expression for a file's name before the id.
        subject: The part of a subject's name before the id, which is the same at every visit.
        trim_wake_min: The default for how many minutes of wake are kept before and after sleep.
        prefer: The channels to choose when several channels fit.
        labels: A standard name for each channel label that is vague or misspelled.
        damaged: The nights whose stages are reported as wrong or lost. They are left out.
        inverted: How much of the cohort has inverted EEG, according to Purcell and Prerau,
            "Polarity issues in the NSRR" (2019).
        unsure: The respiratory event that the scorers marked with the tag "Unsure".
        families: The start of the name of the CSV file that contains each person's family.
    """

    title: str
    visits: tuple[str, ...]
    subject: str
    trim_wake_min: float | None = None
    # Most cohorts store each ECG electrode against Fpz, so a lead is the difference of two.
    prefer: tuple[str, ...] = ("ECG1-ECG2", "ECG L-ECG R", "ECGL-ECGR")
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    damaged: tuple[str, ...] = ()
    inverted: str = ""
    unsure: Breathing = Breathing.HYPOPNEA
    families: str = ""


_SECOND_EEG_OF_SHHS = ("EEG(sec)", "EEG (sec)", "EEG sec", "EEG2", "EEG 2")
_DAMAGED_IN_MROS = (2033, 2159, 2180, 3905, 4156, 4225, 4398, 4928, 5622, 5660, 5781)

STUDIES = {
    "shhs": Study(
        "Sleep Heart Health Study",
        visits=("shhs1", "shhs2"),
        subject="shhs1",  # Saved models and stored runs know the people by their first visit.
        trim_wake_min=30,
        # A file may contain two airflow channels. In that case, the newer sensor was in use.
        prefer=("NEW AIR", "new A/F"),
        labels={"EEG": "C4-A1", "AUX": "Thermistor"} | dict.fromkeys(_SECOND_EEG_OF_SHHS, "C3-A2"),
        inverted="most of SHHS1",
    ),
    "mesa": Study(
        "MESA Sleep",
        visits=("mesa-sleep",),
        subject="mesa-sleep",
        trim_wake_min=30,
        prefer=(),
        labels=montages.MESA,
        damaged=("mesa-sleep-1738", "mesa-sleep-6476"),
        inverted="all of MESA",
    ),
    "mros": Study(
        "MrOS Sleep Study",
        visits=("mros-visit1", "mros-visit2"),
        subject="mros",
        damaged=tuple(f"mros-visit1-aa{number}" for number in _DAMAGED_IN_MROS),
    ),
    "cfs": Study(
        "Cleveland Family Study",
        visits=("cfs-visit5",),
        subject="cfs-visit5",
        inverted="parts of CFS",
        families="cfs-visit5-dataset",
    ),
    "ccshs": Study(
        "Cleveland Children's Sleep and Health Study",
        visits=("ccshs-trec",),
        subject="ccshs-trec",
        inverted="parts of CCSHS",
    ),
    "chat": Study(
        "Childhood Adenotonsillectomy Trial",
        # The children who were not randomised have only the first recording.
        visits=("chat-(baseline|nonrandomized|baseline-nonrandomized)", "chat-followup"),
        subject="chat",
        labels={"PWF": "Pulse Waveform"}
        | dict.fromkeys(("PletMasimo", "PlethMasino"), "PlethMasimo")
        | dict.fromkeys(("CannualFlow", "CannlulaFlow"), "CannulaFlow"),
        unsure=Breathing.OBSTRUCTIVE,  # It marks mixed apneas, which count as obstructive.
    ),
    "sof": Study("Study of Osteoporotic Fractures", visits=("sof-visit-8",), subject="sof-visit-8"),
}


def cohort(name: str) -> Cohort:
    """Returns the cohort that has this name at sleepdata.org, which is a key of `STUDIES`."""
    study = STUDIES[name]
    option = f"{name}_visit"  # A config's choice for one cohort must not reach another.

    def find(data: DataSettings, **options: int) -> list[Night]:
        return _find(name, data, options.get(option, 0))

    if len(study.visits) > 1:
        parameter = inspect.Parameter(option, inspect.Parameter.KEYWORD_ONLY, default=0)
        find.__signature__ = inspect.Signature([parameter])  # type: ignore[attr-defined]
    return Cohort(
        find,
        credit=f"{study.title}, from the National Sleep Research Resource",
        trim_wake_min=study.trim_wake_min,
        prefer=study.prefer,
        labels=study.labels,
    )


def _find(name: str, data: DataSettings, visit: int) -> list[Night]:
    """Lists the nights of an NSRR cohort: each EDF file with its NSRR or else its Profusion XML.

    Args:
        name: The cohort's name.
        data: The data settings.
        visit: The number of the visit to read, from 1, or 0 for all that were downloaded.
    """
    study = STUDIES[name]
    if not data.source:
        raise SleepjaxError(
            f"{name.upper()} is released under a data use agreement, so sleepjax cannot download "
            f"it.\nAsk for access at https://sleepdata.org/datasets/{name}, download its "
            "polysomnography folder, and name that with --config.data.source=DIR."
        )
    if study.inverted:
        log_decision(
            f"The NSRR has reported inverted EEG in {study.inverted}. sleepjax does not correct "
            "this. If the model is sensitive to polarity, set train.augment.sign=0.5."
        )
    files = by_name(source_files(data.source))
    stems = _recordings(study, files, visit, f"data.cohort_options.{name}_visit")
    if damaged := [stem for stem in stems if stem in study.damaged]:
        warn(f"Left out, as the NSRR reports damaged or lost stages: {listing(damaged)}.")
    nights = [_night(study, stem, files) for stem in stems if stem not in damaged]
    return _with_families(nights, study, data.source) if study.families and nights else nights


def _recordings(study: Study, files: Mapping[str, Path], visit: int, field: str) -> list[str]:
    """Returns the sorted names, without ".edf", of the recordings of one visit, or of all for 0.

    `field` is the name of the config field that chose the visit.
    """
    check_choice(field, visit, range(len(study.visits) + 1))
    by_visit = [
        [Path(name).stem for name in files if re.fullmatch(rf"{start}-[a-z]{{0,2}}\d+\.edf", name)]
        for start in study.visits
    ]
    if visit:
        if any(by_visit) and not by_visit[visit - 1]:
            raise SleepjaxError(
                f"{field} is {visit}, but data.source contains only the other "
                "visit. Download that visit, or set the field to 0."
            )
        log_decision(f"Only visit {visit} is read. For all, set {field}=0.")
        return sorted(by_visit[visit - 1])
    if sum(map(bool, by_visit)) > 1:
        log_decision(
            "Both visits are read, and one person's visits are one subject. For the first visit "
            f"alone, set {field}=1."
        )
    return sorted(stem for stems in by_visit for stem in stems)


def _id_of(name: str) -> str:
    return name.rpartition("-")[2]


def _night(study: Study, stem: str, files: Mapping[str, Path]) -> Night:
    recording = files[f"{stem}.edf"]
    hypnogram = files.get(f"{stem}-nsrr.xml") or files.get(f"{stem}-profusion.xml")
    expected = recording.with_name(f"{stem}-nsrr.xml")  # Named in the error if both are missing.
    night = paired(stem, f"{study.subject}-{_id_of(stem)}", recording, hypnogram or expected)
    read = functools.partial(_with_unsure_as, study.unsure, night.read)
    return dataclasses.replace(night, read=read, subject_from=NSRR_IDS)


def _with_unsure_as(
    breathing: Breathing, read: Callable[[], tuple[Recording, Hypnogram]]
) -> tuple[Recording, Hypnogram]:
    """Reads a night, and gives its events with the tag "Unsure" the type `breathing`."""
    recording, hypnogram = read()
    events = (
        e._replace(breathing=breathing) if e.name == "Unsure" else e for e in hypnogram.events
    )
    return recording, dataclasses.replace(hypnogram, events=tuple(events))


def _with_families(nights: list[Night], study: Study, source: str) -> list[Night]:
    """Returns the nights with their families from the cohort's table, and warns if any is unknown.

    The table is searched for below `source`, and in the NSRR's folder `datasets` beside it.
    """
    root = Path(source).expanduser().resolve()
    beside = [file for folder in root.parents[:1] for file in folder.glob("datasets/*")]
    pattern = re.compile(rf"{study.families}-[\d.]+\.csv", re.I)
    tables = [file for file in (*source_files(source), *beside) if pattern.fullmatch(file.name)]
    risk = "Relatives may be in both the training and the test set, which can raise the scores."
    if not tables:
        warn(
            f"The table of families, {study.families}-VERSION.csv, is not in {root} or in "
            f"{root.parent / 'datasets'}. {risk} Download it from the cohort's folder datasets."
        )
        return nights
    newest = max(tables, key=lambda file: natural_order(file.name))
    families = _read_families(newest)
    nights = [dataclasses.replace(n, family=families.get(_id_of(n.name), "")) for n in nights]
    if unknown := [night.name for night in nights if not night.family]:
        warn(f"{newest} gives no family for {listing(unknown, 4)}. {risk}")
    if count := len({night.family for night in nights} - {""}):
        log_decision(
            f"Relatives share a fold: {newest} gives {plural(count, 'family', 'families')}."
        )
    return nights


def _read_families(table: Path) -> dict[str, str]:
    """Returns each person's family, by the person's id, from the cohort's CSV file."""
    try:
        rows = csv.DictReader(io.StringIO(read_text(table).casefold(), newline=""), restval="")
        return {row["nsrrid"].strip(): row["familyi"].strip() for row in rows}
    except (SleepjaxError, csv.Error, KeyError) as error:
        raise SleepjaxError(
            f"{table} is not a CSV file with the columns nsrrid and familyi. Download it again, or "
            "remove it to split the folds without regard to families."
        ) from error
