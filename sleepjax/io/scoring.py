"""Opens a scoring file of any format that sleepjax reads."""

import os

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.io import edf, mne_files, respiratory_list, wfdb_files, xml_scoring
from sleepjax.io.recordings import EDF_SUFFIXES, existing_file, is_recording
from sleepjax.io.tables import cells, table

SCORING_SUFFIXES = (
    *EDF_SUFFIXES, ".xml", ".st", ".tsv", ".csv", ".txt", ".xlsx", ".annot", ".eannot", ".hyp"
)  # fmt: skip


def read_hypnogram(
    path: str | os.PathLike[str], *, stage_column: str = "", stage_codes: str = ""
) -> Hypnogram:
    """Reads stages and events from EDF+ or BDF+ annotations, XML, WFDB notes or a table.

    Args:
        path: The scoring file, or a recording that holds its own annotations.
        stage_column: The column to read, where a table has several with stages.
        stage_codes: What integer stages mean: "rem4", "rem5", "ucddb", or "0=W,1=N1,...".

    Example:
        >>> hypnogram = sleepjax.read_hypnogram(recording.with_suffix(".tsv"))
        >>> hypnogram.stages.shape, sum(hypnogram.counts.values())
        ((84,), 84)
    """
    file = existing_file(path)
    suffix = file.suffix.lower()
    if file.stat().st_size > cells.MAX_BYTES and not is_recording(file):
        raise SleepjaxError(
            f"{file} is larger than 64 MB, the limit for a scoring file. Check that it is one."
        )
    with file.open("rb") as opened:
        head = opened.read(256)
    if suffix in EDF_SUFFIXES or (suffix == ".hyp" and head.startswith(edf.MAGIC)):
        return edf.EdfFile(file).hypnogram()
    if suffix in mne_files.FORMATS:
        return mne_files.read_markers(file)
    if suffix == ".xml":
        return xml_scoring.read_xml(file)
    if suffix == ".st":
        return wfdb_files.read_notes(file)
    if respiratory_list.TITLE.encode() in head.replace(b"\0", b"").lower():
        return respiratory_list.read_respiratory_list(str(file), cells.read_text(file))
    return table.read_table(file, stage_column, stage_codes)
