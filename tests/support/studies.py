"""What a person does with the files of a study: reading the table, and correcting stages."""

import csv


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def table_in(folder, key="stem"):
    return {row[key]: row for row in rows_of(folder / "study.csv")}


def stages_of(file):
    """Reads a table of stages or an .eannot file without sleepjax's readers."""
    if file.suffix == ".csv":
        return [row["stage"] for row in rows_of(file)]
    return [{"R": "REM"}.get(line.split()[0], line.split()[0]) for line in file.open()]


def correct(file, epochs, stage=None):
    """Changes some epochs between wake and N2, or to one stage. Returns all stages."""
    stages = stages_of(file)
    for epoch in epochs:
        stages[epoch] = stage or ("N2" if stages[epoch] == "W" else "W")
    if file.suffix == ".csv":
        rows = [row | {"stage": name} for row, name in zip(rows_of(file), stages, strict=True)]
        with file.open("w", newline="") as opened:
            writer = csv.DictWriter(opened, rows[0])
            writer.writeheader()
            writer.writerows(rows)
    else:
        file.write_text("\n".join(stages))
    return stages


def sleep_min(stages):
    return sum(stage not in ("W", "?") for stage in stages) / 2


def contents_of(folder):
    """Returns the bytes of each file below a folder that is not hidden."""
    return {file: file.read_bytes() for file in folder.rglob("[!.]*") if file.is_file()}
