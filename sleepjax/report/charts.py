"""Draws the charts in the reports of runs, sweeps and comparisons."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sleepjax.core.heads import HEADS
from sleepjax.report.figures import BLUE, COLOURS, ORANGE, figure, pdf, png

History = list[dict[str, Any]]  # The metrics of each pass over the training data.
Curve = list[float | None]  # One score after each pass, or None where it is undefined.
_SMALL = (3.7, 3.3)  # Width and height in inches. Three such charts fit in a row of a page.
_MOST_LINES = 12
_TERM = "term: "
_GREY: dict[str, Any] = {
    "color": "0.8",
    "marker": ".",
    "markersize": 3,
    "linewidth": 1,
    "zorder": 1,
}


class Chart:
    """A figure that is drawn once, and saved both for a page and for a paper.

    Attributes:
        figure: The Matplotlib figure.
        png: The image for the page.
    """

    def __init__(self, drawn: Figure) -> None:
        self.figure, self.png = drawn, png(drawn)


def pdfs(charts: Mapping[str, Chart | None], *results: Mapping[str, Any]) -> dict[str, bytes]:
    """Returns each chart as PDF, under the same key. A chart that is None is left out.

    The files carry a warning if any of the `results` that they show is `simulated` or `leaky`.
    """
    warnings = {"simulated": "SIMULATED data", "leaky": "LEAK between training and test"}
    warning = "; ".join(text for key, text in warnings.items() if any(r[key] for r in results))
    return {name: pdf(chart.figure, warning) for name, chart in charts.items() if chart}


def confusion_chart(confusion: list[list[float]], classes: list[str]) -> Chart:
    """Returns a chart of a confusion matrix, with each cell shaded by its share of the row.

    Counts are rounded, since they may be means over several references.
    """
    counts = np.array(confusion)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        edges = np.arange(len(classes) + 1) - 0.5
        # Unlike an image, a mesh stays sharp in a PDF.
        axes.pcolormesh(edges, edges, shares, cmap="Blues", vmin=0, vmax=1)
        axes.invert_yaxis()
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if shares[row, column] > 0.55 else "black"
            axes.text(column, row, f"{count:,.0f}", ha="center", va="center", color=colour, size=8)
        axes.set_xticks(range(len(classes)), classes, size=8)
        axes.set_yticks(range(len(classes)), classes, size=8)
        axes.set(xlabel="Predicted", ylabel="Reference", title="Epochs, shaded by row")
        return Chart(drawn)


def reliability_chart(reliability: dict[str, Any]) -> Chart:
    """Returns a chart of accuracy against confidence, from `calibration.reliability`."""
    confidence, accuracy, epochs = (
        np.array(reliability[k], float) for k in ("confidence", "accuracy", "epochs")
    )
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        bin_centres, shares = np.arange(0.05, 1, 0.1), epochs / epochs.sum()
        axes.bar(bin_centres, shares, width=0.09, color="0.85", label="Share of epochs")
        axes.plot([0, 1], [0, 1], color="0.4", linestyle=":", label="Perfect")
        axes.plot(confidence, accuracy, "o-", markersize=4, label="Model")
        axes.set(xlabel="Confidence", ylabel="Accuracy", xlim=(0, 1), ylim=(0, 1.02))
        axes.set_title(f"Calibration error {reliability['error']:.3f}")
        axes.legend(loc="upper left")
        return Chart(drawn)


def subjects_chart(kappas: list[float | None], pooled: float | None) -> Chart:
    """Returns a chart of each subject's κ in ascending order, with a line at the pooled κ."""
    defined = sorted(kappa for kappa in kappas if kappa is not None)
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        axes.plot(np.arange(len(defined)) + 1, defined, "o", markersize=4, label="Subject")
        axes.axhline(np.nan if pooled is None else pooled, color=ORANGE, label="Pooled")
        axes.set(xlabel="Subjects, from worst to best", ylabel="κ", title="Agreement by subject")
        axes.set_ylim(min([0, *defined]) - 0.02, 1.02)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(loc="lower right")
        return Chart(drawn)


def scorers_chart(scorings: Mapping[str, Any]) -> Chart:
    """Returns a chart of each night's κ against the consensus, for a model and for each scorer.

    `scorings` has the output of `agreement_of` by name, with the model first.
    """
    with figure(1.6 + 0.75 * len(scorings), 3.3) as drawn:
        axes = drawn.subplots()
        for place, agreement in enumerate(scorings.values()):
            kappas = np.array([night["kappa"] for night in agreement["nights"].values()], float)
            offsets = np.linspace(-0.25, 0.25, len(kappas) + 2)[1:-1]
            colour = "0.5" if place else BLUE
            (dots,) = axes.plot(place + offsets, kappas, "o", color=colour, ms=3, alpha=0.7)
            mean = np.full(2, agreement["mean"]["kappa"], float)
            (line,) = axes.plot([place - 0.3, place + 0.3], mean, color=ORANGE, linewidth=2)
        axes.set_xticks(range(len(scorings)), [name.capitalize() for name in scorings])
        axes.set_ylabel("κ against the consensus")
        drawn.legend([dots, line], ["Night", "Mean"], loc="outside upper right", ncols=2)
        return Chart(drawn)


def learning_charts(phase: str, histories: list[History]) -> dict[str, Chart]:
    """Returns charts of one phase's loss, its terms, accuracy and task weights after each pass.

    The charts are keyed by their description. A chart is left out if no pass has its values.

    Args:
        phase: The name for the title: "train", or the name of a pretraining phase.
        histories: For each cross-validation fold, the metrics of each pass over the training data.
    """
    histories = [[entry | _terms_of(entry) for entry in history] for history in histories]
    recorded = dict.fromkeys(key for history in histories for entry in history for key in entry)
    terms = {key: key.removeprefix(_TERM) for key in recorded if key.startswith(_TERM)}
    weights = {f"task_weight_{head}": head.capitalize() for head in HEADS}
    losses = {"loss": "Training", "val_loss": "Validation"}
    if weights.keys() & recorded:  # The gap between the two is then no sign of overfitting.
        losses = {"loss": "Training, learned task weights", "val_loss": "Validation, fixed weights"}
    found = {}
    for quantity, labels in (
        ("Loss", losses),
        ("Loss terms", terms),
        ("Accuracy", {"val_accuracy": "Validation"}),
        ("Learned task weight, 1/σ²", weights),
    ):
        if shown := {key: label for key, label in labels.items() if key in recorded}:
            chart = _history_chart(f"Phase: {phase}", quantity, shown, histories)
            found[f"{quantity} by pass: {phase}"] = chart
    return found


def _terms_of(entry: dict[str, Any]) -> dict[str, Any]:
    """Returns the named terms of one pass's loss, under keys that no other metric has."""
    return {_TERM + name: value for name, value in entry.get("terms", {}).items()}


def _history_chart(
    title: str, quantity: str, labels: dict[str, str], histories: list[History]
) -> Chart:
    """Returns a chart with a line for each fold and each key of the history in `labels`."""
    with figure(*_SMALL) as drawn:
        axes, legend = drawn.subplots(), {}
        for number, (key, label) in enumerate(labels.items()):
            # Validation has the same style in every chart.
            style = _line_style(1 if key.startswith("val_") else number)
            for history in histories:
                if points := [(entry["pass"], entry[key]) for entry in history if key in entry]:
                    (legend[label],) = axes.plot(*np.array(points, float).T, **style)
        axes.set(xlabel="Pass", ylabel=quantity, title=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.legend(legend.values(), [textwrap.fill(label, 35) for label in legend])
        return Chart(drawn)


def _line_style(number: int) -> dict[str, Any]:
    """Returns the colour and the marker of a line. The first `_MOST_LINES` styles all differ."""
    marker = "os^"[(number + number // len(COLOURS)) % 3]
    return {"color": f"C{number}", "marker": marker, "markersize": 3, "linewidth": 1}


def regression_chart(name: str, pairs: list[list[float]]) -> Chart:
    """Returns a scatter plot of the (true, predicted) pairs of the regression target `name`."""
    true, predicted = np.transpose(pairs)
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        axes.axline((true[0], true[0]), slope=1, color="0.4", linestyle=":")
        axes.plot(true, predicted, "o", markersize=3, alpha=0.6)
        axes.set(xlabel="True", ylabel="Predicted", title=f"{name.capitalize()} of test signals")
        return Chart(drawn)


def scores_chart(rows: Mapping[str, dict[str, Any]], titles: Mapping[str, str]) -> Chart:
    """Returns a chart with a panel for each score, and a line in it for each row of a table.

    Args:
        rows: The rows by name. For a score such as "kappa", a row has that key and `kappa_sd`,
            and may have `kappa_interval`.
        titles: The title of each score to draw.
    """
    labels = [textwrap.fill(name, 40) for name in rows]
    lines = max(label.count("\n") + 1 for label in labels)
    width = 0.6 + 0.07 * min(max(map(len, rows)), 40) + 1.7 * len(titles)
    with figure(width, 1.1 + (0.15 + 0.15 * lines) * len(rows)) as drawn:
        panels, legend = drawn.subplots(1, len(titles), sharey=True, squeeze=False)[0], {}
        for axes, (score, title) in zip(panels, titles.items(), strict=True):
            for place, row in enumerate(rows.values()):
                if (mean := row.get(score)) is None:
                    continue
                if ends := row.get(f"{score}_interval"):
                    band = axes.hlines(place, *ends, color="0.82", linewidth=7)
                    legend["95 % interval over subjects"] = band
                sd = row[f"{score}_sd"]
                dot = axes.errorbar(mean, place, xerr=sd, fmt="o", color=BLUE, ms=4, capsize=3)
                if sd is not None:
                    legend["Mean ± SD over seeds"] = dot
            axes.set_xlabel(textwrap.fill(title, 22))
            axes.margins(x=0.15)
            axes.xaxis.set_major_locator(MaxNLocator(3))
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.grid(axis="y", color="0.93")
            axes.set_axisbelow(True)
        panels[0].set_yticks(range(len(rows)), labels)
        panels[0].set_ylim(len(rows) - 0.5, -0.5)
        if legend:
            drawn.legend(legend.values(), legend, loc="outside upper right", ncols=2)
        return Chart(drawn)


def field_chart(label: str, curves: dict[str, list[tuple[float, float, float]]]) -> Chart:
    """Returns a chart of test κ against a numerical config field that a sweep varies.

    Args:
        label: The label of the horizontal axis.
        curves: The points (value, κ, SD over seeds) of each line, by the name of the line. A line
            whose name is "" needs no legend.
    """
    values = sorted({point[0] for points in curves.values() for point in points})
    names = [textwrap.fill(name or "As configured", 55) for name in curves] if any(curves) else []
    legend_lines = sum(name.count("\n") + 1 for name in names)
    with figure(4.5, 3.2 + 0.17 * legend_lines) as drawn:
        axes, lines, has_sd = drawn.subplots(), [], False
        for number, points in enumerate(curves.values()):
            x, kappas, deviations = np.transpose(sorted(points))
            bars = {"yerr": deviations, "capsize": 3} if deviations.any() else {}
            lines.append(axes.errorbar(x, kappas, **bars, **_line_style(number))[0])
            has_sd |= bool(bars)
        positive = [value for value in values if value > 0]
        if values[0] >= 0 and positive[-1] > 20 * positive[0]:
            if values[0]:
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=positive[0])
        if len(values) <= 8 or axes.get_xscale() != "linear":
            axes.set_xticks(values, [f"{value:g}" for value in values])
            axes.minorticks_off()
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set(xlabel=label, ylabel="Test κ, mean ± SD over seeds" if has_sd else "Test κ")
        if names:
            drawn.legend(lines, names, loc="outside lower center")
        return Chart(drawn)


def validation_chart(
    kappas: dict[str, Curve], accuracies: dict[str, Curve], common_passes: dict[str, int]
) -> Chart | None:
    """Returns a chart of the validation κ and accuracy after each pass over the training data.

    Each training run is one line. If there are too many to tell apart, those with the lowest
    accuracy are grey. The result is None if no run had validation subjects.

    Args:
        kappas: The κ after each pass, by the name of the run.
        accuracies: The accuracy after each pass, by the name of the run.
        common_passes: The number of passes that all folds and seeds of a run reached. The line is
            dotted after that, since it then averages fewer of them.
    """
    peaks = {
        name: max(defined)
        for name, curve in accuracies.items()
        if (defined := [value for value in curve if value is not None])
    }
    if not peaks:
        return None
    best = sorted(peaks, key=peaks.__getitem__, reverse=True)[:_MOST_LINES]
    styles = {name: _line_style(i) for i, name in enumerate(filter(best.__contains__, peaks))}
    labels = [textwrap.fill(name, 60) for name in styles]
    legend_lines = sum(label.count("\n") + 1 for label in labels)
    with figure(10, 3.7 + 0.1 * legend_lines) as drawn:
        left, right = drawn.subplots(1, 2)
        for axes, score, curves in ((left, "κ", kappas), (right, "Accuracy", accuracies)):
            for name in peaks:
                values, common = np.array(curves[name], float), common_passes[name]
                passes, style = np.arange(len(values)) + 1, styles.get(name, _GREY)
                style = style | {"markevery": 1 + len(values) // 25}  # More would hide the dots.
                axes.plot(passes[:common], values[:common], **style)
                axes.plot(passes[common - 1 :], values[common - 1 :], linestyle=":", **style)
            axes.set(xlabel="Pass", ylabel=score, title="Validation, as the mean of the folds")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        keys = [Line2D([], [], **style) for style in styles.values()]
        if others := len(peaks) - len(styles):
            keys.append(Line2D([], [], **_GREY))
            labels.append(f"{others} more, with a lower peak accuracy")
        drawn.legend(keys, labels, loc="outside lower center", ncols=2)
        return Chart(drawn)
