"""What the integers in a column of stages mean: by an option, a sidecar, or the values alone."""

import json
import re
from pathlib import Path

from sleepjax.core.errors import SleepjaxError, listing, reading_as, warn
from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED, Stage
from sleepjax.io.tables.cells import read_text
from sleepjax.io.tables.times import parse_number
from sleepjax.io.vocabulary import CODINGS, fold, parse_coding, stage_of


def sidecars(path: Path) -> list[Path]:
    """The files that describe a table, nearest first: BIDS sidecars and Visbrain's description."""
    found = [path.with_suffix(".json"), path.with_name(f"{path.stem}_description.txt")]
    if path.stem.endswith("_events"):
        # In BIDS, a sidecar further up applies if its name's parts are all in the table's.
        parts = set(path.stem.split("_"))
        for folder in path.absolute().parents[:4]:
            above = sorted(folder.glob("*events.json"))
            found += [file for file in above if set(file.stem.split("_")) <= parts]
    return [file for file in dict.fromkeys(file.absolute() for file in found) if file.is_file()]


def _description(path: Path) -> dict[str, float]:
    pairs = (
        re.fullmatch(r"\s*(\w+)[\s=:]+(\S+)\s*", line) for line in read_text(path).splitlines()
    )
    numbers = {fold(pair[1]): parse_number(pair[2]) for pair in pairs if pair}
    return {name: number for name, number in numbers.items() if number is not None}


def seconds_per_label(path: Path) -> float:
    described = [_description(file) for file in sidecars(path) if file.suffix == ".txt"]
    return described[0].get("time", EPOCH_S) if described else EPOCH_S


def _sidecar_coding(path: Path, column: str) -> dict[int, int]:
    for file in sidecars(path):
        with reading_as(file, "a sidecar"):
            if file.suffix == ".txt":
                levels = {int(n): name for name, n in _description(file).items() if name != "time"}
            else:
                fields = {fold(name): field for name, field in json.loads(read_text(file)).items()}
                field = fields.get(fold(column))
                given = field.get("Levels", {}) if isinstance(field, dict) else {}
                levels = {
                    int(code): level.get("Description", "") if isinstance(level, dict) else level
                    for code, level in given.items()
                    if re.fullmatch(r"-?\d+", code)
                }
            stages = {code: stage_of(str(name)) for code, name in levels.items()}
        coding = {code: stage for code, stage in stages.items() if stage is not None}
        if set(coding.values()) - {UNSCORED}:
            return coding
    return {}


def decode(path: Path, labels: list[str], column: str, option: str) -> list[str]:
    """The labels with every integer replaced by the name of its stage."""
    numbers = {label: parse_number(label) for label in set(labels)}
    codes = {label: int(n) for label, n in numbers.items() if n is not None and n.is_integer()}
    if not codes:
        return labels
    used = set(codes.values())
    named = {stage_of(label) for label in numbers} - {None, UNSCORED}
    coding = parse_coding(option) if option else _sidecar_coding(path, column)
    if not coding and named & {Stage.N1, Stage.N2, Stage.N3}:
        return labels  # The stages have names, so the numbers are trigger codes.
    if not coding and named and (Stage.REM in named or used <= {1, 2, 3}) and used <= set(range(5)):
        coding = parse_coding(CODINGS["rem5"])
    if not coding and used - {6, 9} == {0, 1, 2, 3, 5}:
        # No other known coding has a 0 and a 5 without a 4.
        warn(f"{path} has the codes 0, 1, 2, 3 and 5, which are read as W, N1, N2, N3 and REM.")
        coding = parse_coding(CODINGS["rem5"])
    if not coding:
        raise SleepjaxError(
            f"{path} gives stages as numbers ({listing(sorted(used))}), and REM is 1, 2, 4 or 5 "
            "depending on the lab.\nSay what they mean with --stage-codes (in a config: "
            f"data.stage_codes), such as --stage-codes {CODINGS['rem4']}"
        )
    if unknown := sorted(used - coding.keys()):
        warn(f"{path}: the coding has no stage for {listing(unknown)}; those epochs are unscored.")
    names = {code: (*STAGES, "?")[coding.get(code, UNSCORED)] for code in used}
    return [names[codes[label]] if label in codes else label for label in labels]
