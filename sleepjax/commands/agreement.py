"""The `agreement` command, which compares hypnograms with those of one or several references."""

import os
from collections.abc import Sequence
from typing import Any

from sleepjax.core.files import PathLike, as_list, as_path, json_text
from sleepjax.core.output.folder import Outputs
from sleepjax.experiment.assessment.scorers import compare_scorers, read_scorers
from sleepjax.io.annotations.marks import Options
from sleepjax.report.agreement import agreement_csv, agreement_report

_FILES = ("agreement.json", "agreement.csv", "agreement.html")
Paths = PathLike | Sequence[PathLike]


def measure_agreement(
    references: Paths,
    tests: Paths,
    out: PathLike,
    *,
    table: PathLike | None = None,
    classes: int | None = None,
    overlap: bool = False,
    stage_column: str = "",
    stage_codes: str = "",
    epoch_seconds: float = 0,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Measures how well hypnograms agree with reference hypnograms, by epoch and by night.

    With several references, each reference is also compared with the consensus of the others. Their
    order does not matter. A file with several nights or naps gives a row for each of them.

    A night is left out, with a warning, if one side lacks it, if its pairing is ambiguous, or if
    its start or length differs. Intervals and limits of agreement need at least five subjects.

    Args:
        references: A folder of hypnograms for each human scorer. Nights are paired by their paths
            below the folders. Outputs of `score` beside an expert's hypnograms are ignored. A
            single folder may contain several scorers, as `p01_scorer1.txt` and `p01_scorer2.txt`.
        tests: A folder of hypnograms for each model or device. If a folder contains both an
            expert's hypnograms and outputs of `score`, the outputs are used.
        out: The folder for `agreement.json`, `agreement.csv` and `agreement.html`.
        table: A table with a row for each epoch and a column for each scorer, to read in place of
            folders. `references` and `tests` then name its columns. If they are empty, the column
            "reference" is the reference, and all other scorers are tests.
        classes: The number of classes to merge the stages into: 5, 4, 3 or 2. The default is the
            most that all scorers distinguish.
        overlap: Whether to compare hypnograms whose start or length differs on their shared epochs.
        stage_column: The column of a table that contains the stages, as for `read_hypnogram`.
        stage_codes: The meaning of each stage code, such as "0=W,1=Light,2=Deep,3=REM".
        epoch_seconds: How long each label lasts in files that do not state it. 0 means 30 s.
        overwrite: Whether to replace earlier results in `out`.

    Returns:
        The contents of `agreement.json`. For each scorer, `scorings` has the metrics `pooled` over
        all epochs, their `mean` over nights, and a Bland-Altman analysis of the sleep `statistics`.
        `left_out` gives the reason for each night that was not compared.

    Example:
        >>> summary = sleepjax.measure_agreement(recording.parent, recording.parent, "validated")
        >>> [scorer["pooled"]["kappa"] for scorer in summary["scorings"].values()]
        [1.0]
    """
    references = [os.fspath(path) for path in as_list(references)]
    tests = [os.fspath(path) for path in as_list(tests)]
    inputs = [*references, *tests, table] if table else [*references, *tests]
    outputs = Outputs(out, "agreement", overwrite, inputs)
    outputs.check_free(_FILES)
    options = Options(stage_column, stage_codes, epoch_seconds)
    panel, judged = read_scorers(references, tests, table, options)
    summary = compare_scorers(panel, judged, classes, overlap)
    contents = json_text(summary), agreement_csv(summary), agreement_report(summary)
    # A scorer that has no folder is a column of the table, which is the last input.
    sources = {scorer.name: scorer.folder or as_path(inputs[-1]) for scorer in (*panel, *judged)}
    outputs.write(dict(zip(_FILES, contents, strict=True)), sources)
    return summary
