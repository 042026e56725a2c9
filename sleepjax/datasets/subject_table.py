"""Reads a folder's `subjects.csv`."""

from pathlib import Path

from sleepjax.io.tables.cells import read_rows

KEYS = ("recording", "subject")


def subject_tables(files: list[Path]) -> list[Path]:
    return [file for file in files if file.name.lower() == "subjects.csv"]


def rows_by_column(file: Path, needed: set[str]) -> list[dict[str, str]] | None:
    """The filled cells of each row below the first that names the needed `KEYS`, if any does."""
    rows = read_rows(file)
    for at, row in enumerate(rows):
        header = [cell.casefold() if cell.casefold() in KEYS else cell for cell in row.cells]
        if needed <= set(header):
            columns = {name: header.index(name) for name in header if name}
            return [
                {name: below.cell(i) for name, i in columns.items() if below.cell(i)}
                for below in rows[at + 1 :]
            ]
    return None


def as_key(name: str) -> str:
    """Neither the letter case nor the kind of slash tells two names apart."""
    return name.casefold().replace("\\", "/")
