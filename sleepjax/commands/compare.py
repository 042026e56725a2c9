"""The `compare` command, which writes a table of the scores of several runs."""

from collections.abc import Sequence
from typing import Any

from sleepjax.core.files import PathLike
from sleepjax.core.output.figures import write_figures
from sleepjax.core.output.folder import Outputs
from sleepjax.experiment.comparison import compare
from sleepjax.report.table import file_names, table_files

_STEM = "comparison"


def compare_runs(
    paths: Sequence[PathLike], out: PathLike, *, baseline: str = "", overwrite: bool = False
) -> dict[str, Any]:
    """Compares the scores of several runs, and writes the table as HTML, CSV and LaTeX.

    Runs that differ only in their seed are averaged into one row, provided that they were made
    from the same data, starting weights and code. Differences from the baseline are computed on
    the epochs that both runs tested.

    Args:
        paths: The workdirs of runs, or folders that `evaluate_model` wrote.
        out: The folder for `comparison.html`, `comparison.csv` and `comparison.tex`. Its subfolder
            `figures` gets each plot as PDF.
        baseline: The workdir, or the name of the row, that the other rows are tested against. The
            default is the first row.
        overwrite: Whether to replace an earlier comparison in `out`.

    Returns:
        A dictionary with `table`, the name of the `baseline` row, a list of `notes`, and the names
        of the `custom_metrics`. The table is a list of rows. Each run, or set of runs that differ
        only in their seed, has a row for each output of its model, such as "stage" or "apnea".

    Example:
        >>> comparison = sleepjax.compare_runs([workdir, workdir], "compared")
        >>> comparison["table"][2]["kappa_difference"]
        0.0
    """
    outputs = Outputs(out, "compare", overwrite)
    outputs.check_free(file_names(_STEM))
    table = compare(paths, baseline)
    texts, figures = table_files(_STEM, "run", table)
    outputs.write(texts, {"runs": list(paths)})
    write_figures(out, "compare", figures)
    return {"table": table["rows"]} | {
        key: table[key] for key in ("baseline", "notes", "custom_metrics")
    }
