"""Formats the results of the commands as text for a terminal."""

from typing import Any

from sleepjax.core.errors import plural
from sleepjax.report.numbers import aucs, count, estimate, number, p_value, spread
from sleepjax.report.paper import paper_section

_HEADLINE = {"accuracy": "accuracy", "macro_f1": "macro F1", "kappa": "κ"}
_MOST_DIFFERENCES = 10


def aligned(rows: list[list[str]]) -> str:
    """Returns rows of cells as lines of text with aligned columns."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _counts(counts: dict[str, int]) -> str:
    """Formats counts by name, as in "W 1,200, N1 85"."""
    return ", ".join(f"{name} {total:,}" for name, total in counts.items())


def _head_table(summary: dict[str, Any], head: str) -> str:
    """Formats the test scores of one model head, such as "stage", for each fold and pooled."""
    pooled = summary["pooled"][head]
    custom = {name: name for name in summary.get("custom_metrics", ()) if name in pooled}
    names = _HEADLINE | custom | aucs(pooled)

    def row(title: str, scores: dict[str, Any]) -> list[str]:
        values = [*(scores[name] for name in names), *scores["f1"]]
        return [title, f"{scores['epochs']:,}", *map(number, values)]

    def mean_and_sd(over_folds: dict[str, float] | None) -> str:
        return spread(over_folds["mean"], over_folds["std"]) if over_folds else number(None)

    titles = [head, "epochs", *names.values(), *(f"F1 {c}" for c in summary["classes"][head])]
    tested = [fold for fold in summary["folds"] if head in fold["metrics"]]
    rows = [row(f"fold {fold['fold']}", fold["metrics"][head]) for fold in tested]
    if len(tested) > 1:
        across = summary["across_folds"][head]
        spreads = [*(across[name] for name in names), *across["f1"]]
        rows.append(["mean ± sd", "", *map(mean_and_sd, spreads)])
    subjects = sum(head in heads for heads in summary["subjects"].values())
    lines = [
        aligned([titles, *rows, row("pooled", pooled)]),
        f"Test subjects: {subjects}",
        f"Accuracy of always guessing the most common class: {number(pooled['majority_accuracy'])}",
    ]
    if "base_rate" in pooled:
        lines.append(
            f"Precision {number(pooled['precision'][1])}, recall {number(pooled['recall'][1])}, "
            f"average precision {number(pooled['average_precision'])}, "
            f"base rate {number(pooled['base_rate'])}"
        )
    return "\n".join(lines)


def _paper(summary: dict[str, Any]) -> str:
    """Formats the paper's scores beside a run's, and the settings in which the run differs."""
    section = paper_section(summary)
    lines = [aligned(section.scores), section.about, section.verdict]
    if section.differences:
        lines[-1] += ":"
        lines.append(aligned(section.differences[: 1 + _MOST_DIFFERENCES]))
    if (more := len(summary["paper"]["differences"]) - _MOST_DIFFERENCES) > 0:
        lines.append(f"report.html and results.json list {more} more.")
    return "\n".join(lines)


def results(summary: dict[str, Any]) -> str:
    """Formats the results of `train` or `evaluate` as text for a terminal.

    Each output of the model, such as "stage" or "apnea", gets a table of scores. The comparison
    with the paper, the name of the dataset and any notes follow the tables.
    """
    tables = [_head_table(summary, head) for head in summary["pooled"]]
    parts = tables or ["No subject was tested."]
    if summary["paper"]:
        parts.append(_paper(summary))
    data = f"Data: {summary['data']['credit'] or summary['data']['name']}"
    return "\n\n".join([*parts, "\n".join([data, *summary["notes"]])])


def dataset(summary: dict[str, Any]) -> str:
    """Formats the summary that `prepare` prints: a dataset's recordings, channels and epochs."""
    cohorts = summary.get("cohorts") or {summary["name"]: summary}
    parts = [_cohort(cohort | {"name": label}) for label, cohort in cohorts.items()]
    if "limit_uv" in summary:
        parts.append(summary["limit_uv"]["note"])
    return "\n\n".join(parts)


def _cohort(summary: dict[str, Any]) -> str:
    name = f"{summary['name']} (SIMULATED)" if summary["simulated"] else summary["name"]
    lines = [
        f"{name}: {plural(summary['recordings'], 'recording')} "
        f"of {plural(summary['subjects'], 'subject')} (from {summary['subjects_from']})",
        f"Channels: {', '.join(given['derivation'] for given in summary['inputs'])}",
        f"Epochs: {sum(summary['counts'].values()):,} ({_counts(summary['counts'])})",
    ]
    if summary["flat"]:
        lines.append(f"Flat or implausible epochs, which will be masked: {summary['flat']:,}")
    if "apnea_counts" in summary:
        lines.append(f"Breathing: {_counts(summary['apnea_counts'])}")
    return "\n".join(lines + [f"Skipped: {name}" for name in summary["skipped"]])


def inspection(result: dict[str, Any]) -> str:
    """Formats the result of `inspect_file`: the file's channels, gaps, stages and events."""
    lines = [f"{result['file']}: {result['duration_s']:,g} s, start {result['start'] or 'unknown'}"]
    if result["channels"]:
        rows = [
            [c["label"], f"{c['rate_hz']:g}", c["unit"], "bad" if c["bad"] else c["role"] or ""]
            for c in result["channels"]
        ]
        lines.append(aligned([["label", "Hz", "unit", "role"], *rows]))
        lines += [f"{role}: {label}" for role, label in result["roles"].items()]
        gaps = ", ".join(f"{start:g}-{end:g} s" for start, end in result["gaps"][:5])
        lines.append(f"Gaps: {len(result['gaps'])}" + (f", first {gaps}" if gaps else ""))
        if result["bad_spans"]:
            lines.append(f"Stretches marked as bad: {len(result['bad_spans'])}")
    lines += result.get("placement", [])
    lines.append(f"Stages: {_counts(result['counts']) if result['stages'] else 'none'}")
    lines.append(f"Events: {_counts(result['events']) or 'none'}")
    if "picture" in result:
        lines.append(f"Picture: {result['picture']}")
    text = "\n".join(lines + [f"Warning: {warning}" for warning in result["warnings"]])
    # A label from the file must not be able to send control codes to the terminal.
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def explanation(result: dict[str, Any]) -> str:
    """Formats the result of `explain_epoch`: the probability and the sum of the attributions."""
    return "\n".join(
        [
            f"Epoch {result['epoch']}, {result['head']} {result['target']}: probability "
            f"{result['probability']:.3f}",
            f"From a {result['baseline']} baseline, the logit changes by "
            f"{result['difference']:.3f}; the attributions sum to {result['total']:.3f} "
            f"(residual {result['residual']:.2%}).",
            *result["notes"],
        ]
    )


def scores_table(rows: list[dict[str, Any]], key: str, notes: list[str], metrics: list[str]) -> str:
    """Formats the table of `compare` or `sweep`, followed by its notes.

    Args:
        rows: The scores of each training run, or of each combination of settings in the sweep.
        key: The field that contains a row's name: "run" for `compare`, or "point" for `sweep`.
        notes: Lines to print below the table.
        metrics: The names of the user's own metrics.
    """
    titles = _HEADLINE | {name: name for name in metrics}
    lines = [[key, "status", "head", "n", *titles.values(), "Δκ", "p (Holm)", "parameters"]]
    for row in rows:
        scores = [spread(row[name], row[f"{name}_sd"], "") for name in titles]
        change = estimate(row["kappa_difference"], row["kappa_difference_interval"], "")
        rest = [change, p_value(row["kappa_p_holm"], ""), count(row["parameters"])]
        lines.append([row[key], row["status"], row["head"], count(row["subjects"]), *scores, *rest])
    return "\n".join([aligned(lines), *notes])


def agreement(summary: dict[str, Any]) -> str:
    """Formats the result of `measure_agreement`, with a row for each set of hypnograms."""
    lines = [["", "nights", "subjects", "κ, pooled", "κ, mean", "accuracy", "weighted F1"]]
    for name, scores in summary["scorings"].items():
        pooled, mean = scores["pooled"], scores["mean"]
        kappa = estimate(pooled["kappa"], pooled.get("intervals", {}).get("kappa"))
        means = (spread(mean[k], mean[f"{k}_sd"]) for k in ("kappa", "accuracy", "weighted_f1"))
        lines.append([name, str(len(scores["nights"])), str(scores["subjects"]), kappa, *means])
    return aligned(lines)


def adaptation(summary: dict[str, Any]) -> str:
    """Formats the result of `adapt_model`: the scores before and after the adaptation."""
    lines = [[f"On {summary['subjects']} held-out subjects", "κ", "calibration error"]]
    for when in ("before", "after"):
        scores = summary[when]
        lines.append([when, number(scores["kappa"]), number(scores["calibration_error"])])
    return "\n".join([aligned(lines), *summary["notes"]])
