"""What `subjects.csv` says of each recording besides whose it is, such as a disorder or an age."""

import os
from collections.abc import Sequence
from pathlib import Path

from sleepjax.datasets.cohort import Night, source_files
from sleepjax.io.recordings import stem_of
from sleepjax.io.tables.cells import read_rows

Traits = dict[str, str]
_KEYS = ("recording", "subject")


def traits_of(nights: Sequence[Night], source: str) -> list[Traits]:
    """By a row for the recording, or else by one for its subject."""
    root = Path(source).expanduser().absolute()
    files = source_files(source) if source and root.is_dir() else []
    rows: dict[tuple[str, str], Traits] = {}
    for file in (file for file in files if file.name.lower() == "subjects.csv"):
        rows |= _rows(file)

    def of(night: Night) -> Traits:
        paths = [Path(os.path.relpath(file, root)) for file in night.files[:1]]
        paths += [path.with_name(stem_of(path)) for path in paths]
        names = [*(path.as_posix() for path in paths), *(path.name for path in paths), night.name]
        keys = [*(("recording", name) for name in names), ("subject", night.subject)]
        folded = ((kind, name.casefold()) for kind, name in keys)
        return next((rows[key] for key in folded if key in rows), {})

    return [of(night) for night in nights]


def _rows(file: Path) -> dict[tuple[str, str], Traits]:
    found, header = {}, None
    for row in read_rows(file):
        if header is None:
            header = row.cells if "subject" in map(str.casefold, row.cells) else None
            continue
        cells = {name: cell for name, cell in zip(header, row.cells, strict=False) if name and cell}
        traits = {name: cell for name, cell in cells.items() if name.casefold() not in _KEYS}
        for name in cells.keys() - traits.keys():
            found[name.casefold(), cells[name].casefold().replace("\\", "/")] = traits
    return found
