"""What `subjects.csv` says of each recording besides whose it is, such as a disorder or an age."""

import os
from collections.abc import Sequence
from pathlib import Path

from sleepjax.datasets.cohort import Night, source_files
from sleepjax.datasets.subject_table import KEYS, as_key, rows_by_column, subject_tables
from sleepjax.io.recordings import stem_of

Traits = dict[str, str]


def traits_of(nights: Sequence[Night], source: str) -> list[Traits]:
    """By a row for the recording, or else by one for its subject."""
    root = Path(source).expanduser().absolute()
    files = source_files(source) if source and root.is_dir() else []
    rows: dict[tuple[str, str], Traits] = {}
    for file in subject_tables(files):
        for cells in rows_by_column(file, {"subject"}) or []:
            traits = {name: cell for name, cell in cells.items() if name not in KEYS}
            rows |= {(kind, as_key(cells[kind])): traits for kind in KEYS if kind in cells}

    def of(night: Night) -> Traits:
        paths = [Path(os.path.relpath(file, root)) for file in night.files[:1]]
        paths += [path.with_name(stem_of(path)) for path in paths]
        names = [*(path.as_posix() for path in paths), *(path.name for path in paths), night.name]
        keys = [*(("recording", name) for name in names), ("subject", night.subject)]
        folded = ((kind, as_key(name)) for kind, name in keys)
        return next((rows[key] for key in folded if key in rows), {})

    return [of(night) for night in nights]
