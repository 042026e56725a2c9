"""Formats the table of a sweep or a comparison as HTML, CSV and LaTeX, and draws its figures."""

from typing import Any

from sleepjax.evaluation.bootstrap import FEWEST_SUBJECTS
from sleepjax.evaluation.metrics import HEADLINE
from sleepjax.io.export import csv_text
from sleepjax.report import charts
from sleepjax.report.numbers import count, estimate, number, p_value, spread
from sleepjax.report.page import render

_TITLES = {"accuracy": "Accuracy", "macro_f1": "Macro F1", "kappa": "Cohen's κ"}
_LABEL_FRACTION = "train.label_fraction"
_LATEX_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def file_names(stem: str) -> list[str]:
    """Returns the names of a table's HTML, CSV and LaTeX files."""
    return [f"{stem}.{suffix}" for suffix in ("html", "csv", "tex")]


def table_files(
    stem: str, key: str, table: dict[str, Any]
) -> tuple[dict[str, str], dict[str, bytes]]:
    """Formats a table of results as HTML, CSV and LaTeX, and draws its figures.

    Args:
        stem: The name of the files, without a suffix.
        key: The column that names each row. It is "run" in a comparison of training runs, and
            "point" in a hyperparameter sweep, where a point is one configuration.
        table: The rows of metrics, the validation curves and the notes, from
            `experiment.table.table_of`.

    Returns:
        The texts by file name, and each plot of the page as PDF, by its description.
    """
    rows = table["rows"]
    heads = {head: _classes(table, head) for head in dict.fromkeys(row["head"] for row in rows)}
    by_head = {}
    for head in filter(None, heads):
        custom = {name: name for name in table["custom_metrics"] if head == "stage"}
        named_rows = {row[key]: row for row in rows if row["head"] == head}
        by_head[head] = charts.scores_chart(named_rows, _TITLES | custom)
    by_field = _field_charts(table, key)
    validation = charts.validation_chart(
        table["curves"], table["accuracy_curves"], table["common_passes"]
    )
    page = render(
        "table.html",
        **{"data": "", "details": [], **table},
        title=stem.capitalize(),
        key=key,
        headline=_TITLES,
        heads=heads,
        by_head=by_head,
        by_field=by_field,
        validation=validation,
    )
    figures = {f"{head} scores": chart for head, chart in by_head.items()}
    named = {**figures, **by_field, "validation": validation}
    texts = dict(zip(file_names(stem), (page, _csv(rows), _latex(table, key)), strict=True))
    return texts, charts.pdfs({f"{stem} {name}": chart for name, chart in named.items()}, *rows)


def _classes(table: dict[str, Any], head: str) -> list[str]:
    """Returns the class names of one of a model's outputs, given a table of results.

    `head` is the name of the output. The class names are read from the columns `f1_CLASS`, such as
    `f1_REM`, in the rows for that output.
    """
    custom = {name + end for name in table["custom_metrics"] for end in ("", "_sd")}
    keys = dict.fromkeys(key for row in table["rows"] if row["head"] == head for key in row)
    return [key.removeprefix("f1_") for key in keys if key.startswith("f1_") and key not in custom]


def _field_charts(table: dict[str, Any], key: str) -> dict[str, charts.Chart]:
    """Returns a chart of κ against each numerical field that a sweep varies, by its description.

    Configurations that differ only in that field form one line, which is named after their other
    settings. `key` is the column of the table that names each configuration.
    """
    first_rows = {row[key]: row for row in reversed(table["rows"])}
    by_field: dict[str, dict[str, list[tuple[float, float, float]]]] = {}
    for each in table.get("details", ()):
        if (row := first_rows[each["point"]])["kappa"] is None:
            continue
        for field, varied in each["numbers"].items():
            value = 100 * varied["value"] if field == _LABEL_FRACTION else varied["value"]
            line = by_field.setdefault(field, {}).setdefault(varied["other_changes"], [])
            line.append((value, row["kappa"], row["kappa_sd"] or 0.0))
    found = {}
    for field, lines in by_field.items():
        if curves := {name: line for name, line in lines.items() if len({p[0] for p in line}) > 1}:
            if field == _LABEL_FRACTION:
                name, label = "the share of labels", "Training subjects with labels (%)"
            else:
                name = label = field
            found[f"Kappa against {name}"] = charts.field_chart(label, curves)
    return found


def csv_of_rows(rows: list[dict[str, Any]]) -> str:
    """Formats dictionaries as CSV text, with a column for each key that occurs in any of them."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    return csv_text([columns, *([row.get(key) for key in columns] for row in rows)])


def _csv(rows: list[dict[str, Any]]) -> str:
    """Formats the rows as CSV text, with a `_low` and a `_high` column for each interval."""
    flats = []
    for row in rows:
        flat: dict[str, Any] = {}
        for key, value in row.items():
            if key.endswith("_interval"):
                stem = key.removesuffix("interval")
                flat[f"{stem}low"], flat[f"{stem}high"] = value or (None, None)
            else:
                flat[key] = value
        flats.append(flat)
    return csv_of_rows(flats)


def _escape(text: str) -> str:
    """Escapes LaTeX's special characters in a text, and wraps the text in braces."""
    escaped = "".join(_LATEX_ESCAPES.get(sign, sign) for sign in " ".join(text.split()))
    # In braces, a leading "[" or "*" is not read as part of the line break before it.
    return "{" + escaped + "}"


def _latex(table: dict[str, Any], key: str) -> str:
    """Formats a table of results as a LaTeX `tabular`, with its notes below the rows.

    There is an F1 column for each class. If the models have several outputs, the classes are those
    of the first output that has any. `key` is the column that names each row.
    """
    rows, custom = table["rows"], table["custom_metrics"]
    classes = next(filter(None, (_classes(table, row["head"]) for row in rows)), [])

    def cells(row: dict[str, Any]) -> list[str]:
        status = "" if row["status"] == "done" else f" ({row['status']})"
        return [
            _escape(row[key] + status),
            row["head"],
            str(row["seeds"]),
            count(row["parameters"]),
            *(spread(row[name], row[f"{name}_sd"], "", r"$\pm$") for name in HEADLINE),
            " to ".join(map(number, row["kappa_interval"] or ())),
            *(spread(row[name], row[f"{name}_sd"], "", r"$\pm$") for name in custom),
            *(number(row.get(f"f1_{name}"), "") for name in classes),
            estimate(row["kappa_difference"], row["kappa_difference_interval"], ""),
            p_value(row["kappa_p_holm"], "").replace("<", "$<$"),
        ]

    header = [key.capitalize(), "Head", "Seeds", "Parameters", "Accuracy", "Macro F1"]
    header += [r"$\kappa$", r"95\,\% of $\kappa$", *map(_escape, custom)]
    header += [*(f"F1 {name}" for name in classes), r"$\Delta\kappa$", "$p$"]
    top, *body = (" & ".join(row) + r" \\" for row in (header, *map(cells, rows)))
    tested = " or ".join(map(str, sorted({row["subjects"] for row in rows} - {None}))) or "0"
    about = (
        f"Mean and SD over seeds. Intervals resample subjects (n = {tested}), and need at least "
        f"{FEWEST_SUBJECTS}. p: Wilcoxon test over subjects against {table['baseline']}, with "
        "Holm's correction."
    )
    below = (
        rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {_escape(note)}}} \\"
        for note in (about, *table["notes"])
    )
    begin = rf"\begin{{tabular}}{{llrr{'l' * (len(header) - 4)}}}"
    lines = [begin, r"\hline", top, r"\hline", *body, r"\hline", *below, r"\end{tabular}"]
    return "\n".join(lines) + "\n"
