"""Results as text for a terminal."""

from typing import Any

from sleepjax.report.numbers import count, estimate, number, p_value, spread

_HEADLINE = {"accuracy": "accuracy", "macro_f1": "macro F1", "kappa": "κ"}


def _table(rows: list[list[str]]) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def _head_table(found: dict[str, Any], head: str) -> str:
    def row(title: str, scores: dict[str, Any]) -> list[str]:
        values = [*(scores[name] for name in _HEADLINE), *scores["f1"]]
        return [title, f"{scores['epochs']:,}", *map(number, values)]

    def over(over_folds: dict[str, float] | None) -> str:
        return "{mean:.3f} ± {std:.3f}".format(**over_folds) if over_folds else number(None)

    titles = [head, "epochs", *_HEADLINE.values(), *(f"F1 {c}" for c in found["classes"][head])]
    tested = [fold for fold in found["folds"] if head in fold["metrics"]]
    rows = [row(f"fold {fold['fold']}", fold["metrics"][head]) for fold in tested]
    if len(tested) > 1:
        across = found["across_folds"][head]
        spreads = [*(across[name] for name in _HEADLINE), *across["f1"]]
        rows.append(["mean ± sd", "", *map(over, spreads)])
    pooled = found["pooled"][head]
    subjects = sum(head in heads for heads in found["subjects"].values())
    lines = [
        _table([titles, *rows, row("pooled", pooled)]),
        f"Test subjects: {subjects}",
        f"Always guessing the commonest class: accuracy {number(pooled['majority_accuracy'])}",
    ]
    if "base_rate" in pooled:
        lines.append(
            f"Precision {number(pooled['precision'][1])}, recall {number(pooled['recall'][1])}, "
            f"average precision {number(pooled['average_precision'])}, "
            f"base rate {number(pooled['base_rate'])}"
        )
    return "\n".join(lines)


def results(found: dict[str, Any]) -> str:
    tables = [_head_table(found, head) for head in found["pooled"]]
    data = f"Data: {found['data']['credit'] or found['data']['name']}"
    return "\n\n".join(
        [*(tables or ["No subject was tested."]), "\n".join([data, *found["notes"]])]
    )


def dataset(summary: dict[str, Any]) -> str:
    if cohorts := summary.get("cohorts"):
        return "\n\n".join(dataset(own | {"name": label}) for label, own in cohorts.items())
    name = f"{summary['name']} (SIMULATED)" if summary["simulated"] else summary["name"]
    lines = [
        f"{name}: {summary['recordings']} recordings "
        f"of {summary['subjects']} subjects (from {summary['subjects_from']})",
        f"Channels: {', '.join(given['derivation'] for given in summary['inputs'])}",
        f"Epochs: {sum(summary['counts'].values()):,} ({_counts(summary['counts'])})",
    ]
    if summary["flat"]:
        lines.append(f"Of these, {summary['flat']:,} are flat or implausible, and will be masked.")
    if "apnea_counts" in summary:
        lines.append(f"Breathing: {_counts(summary['apnea_counts'])}")
    return "\n".join(lines + [f"Skipped: {name}" for name in summary["skipped"]])


def inspection(found: dict[str, Any]) -> str:
    lines = [f"{found['file']}: {found['duration_s']:,g} s, start {found['start'] or 'unknown'}"]
    if found["channels"]:
        rows = [
            [c["label"], f"{c['rate_hz']:g}", c["unit"], "bad" if c["bad"] else c["role"] or ""]
            for c in found["channels"]
        ]
        lines.append(_table([["label", "Hz", "unit", "role"], *rows]))
        lines += [f"{role}: {label}" for role, label in found["roles"].items()]
        gaps = ", ".join(f"{start:g}-{end:g} s" for start, end in found["gaps"][:5])
        lines.append(f"Gaps: {len(found['gaps'])}" + (f", first {gaps}" if gaps else ""))
        if found["bad_spans"]:
            lines.append(f"Stretches marked as bad: {len(found['bad_spans'])}")
    lines += found.get("placement", [])
    counts = found.get("own_classes", found)["counts"]
    lines.append(f"Stages: {_counts(counts) if found['stages'] else 'none'}")
    lines.append(f"Events: {_counts(found['events']) or 'none'}")
    if "picture" in found:
        lines.append(f"Picture: {found['picture']}")
    text = "\n".join(lines + [f"Warning: {warning}" for warning in found["warnings"]])
    # A label must not be able to steer the terminal.
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def explanation(found: dict[str, Any]) -> str:
    return "\n".join(
        [
            f"Epoch {found['epoch']}, {found['head']} {found['target']}: probability "
            f"{found['probability']:.3f}",
            f"From a {found['baseline']} baseline, the logit changes by {found['difference']:.3f}; "
            f"the attributions sum to {found['total']:.3f} (residual {found['residual']:.2%}).",
            *found["notes"],
        ]
    )


def _scores_table(rows: list[dict[str, Any]], key: str, notes: list[str]) -> str:
    lines = [[key, "status", "head", "n", *_HEADLINE.values(), "Δκ", "p (Holm)", "parameters"]]
    for row in rows:
        scores = [spread(row[name], row[f"{name}_sd"], "") for name in _HEADLINE]
        change = estimate(row["kappa_difference"], row["kappa_difference_interval"], "")
        rest = [change, p_value(row["kappa_p_holm"], ""), count(row["parameters"])]
        lines.append([row[key], row["status"], row["head"], count(row["subjects"]), *scores, *rest])
    return "\n".join([_table(lines), *notes])


def comparison(found: dict[str, Any]) -> str:
    return _scores_table(found["table"], "run", found["notes"])


def sweep(found: dict[str, Any]) -> str:
    return _scores_table(found["rows"], "point", found["notes"])


def agreement(found: dict[str, Any]) -> str:
    lines = [["", "nights", "subjects", "κ, pooled", "κ, mean", "accuracy", "weighted F1"]]
    for name, own in found["scorings"].items():
        pooled, mean = own["pooled"], own["mean"]
        kappa = estimate(pooled["kappa"], pooled.get("intervals", {}).get("kappa"))
        means = (spread(mean[k], mean[f"{k}_sd"]) for k in ("kappa", "accuracy", "weighted_f1"))
        lines.append([name, str(len(own["nights"])), str(own["subjects"]), kappa, *means])
    return _table(lines)


def adaptation(found: dict[str, Any]) -> str:
    lines = [[f"On {found['subjects']} people left out", "κ", "calibration error"]]
    for when in ("before", "after"):
        lines.append([when, *(number(found[when][key]) for key in ("kappa", "calibration_error"))])
    return "\n".join([_table(lines), *found["notes"]])
