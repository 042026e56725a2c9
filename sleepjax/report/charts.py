"""Draws the charts in the reports of runs, sweeps and comparisons, as PNG images."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sleepjax.core.heads import HEADS
from sleepjax.report.figures import COLOURS, ORANGE, figure, png

History = list[dict[str, Any]]  # The metrics of each pass over the training data.
Curve = list[float | None]  # One score after each pass, or None where it is undefined.
_SMALL = (3.7, 3.3)  # Width and height in inches. Three such charts fit in a row of a page.
_MOST_LINES = 12
_GREY: dict[str, Any] = {
    "color": "0.8",
    "marker": ".",
    "markersize": 3,
    "linewidth": 1,
    "zorder": 1,
}


def confusion_chart(confusion: list[list[float]], classes: list[str]) -> bytes:
    """Returns a PNG image of a confusion matrix, with each cell shaded by its share of the row.

    Counts are rounded, since they may be means over several references.
    """
    counts = np.array(confusion)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if shares[row, column] > 0.55 else "black"
            axes.text(column, row, f"{count:,.0f}", ha="center", va="center", color=colour, size=8)
        axes.set_xticks(range(len(classes)), classes, size=8)
        axes.set_yticks(range(len(classes)), classes, size=8)
        axes.set(xlabel="Predicted", ylabel="Reference", title="Epochs, shaded by row")
        return png(drawn)


def reliability_chart(reliability: dict[str, Any]) -> bytes:
    """Returns a PNG image of accuracy against confidence, from `calibration.reliability`."""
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
        return png(drawn)


def subjects_chart(kappas: list[float | None], pooled: float | None) -> bytes:
    """Returns a PNG image of each subject's κ in ascending order, with a line at the pooled κ."""
    defined = sorted(kappa for kappa in kappas if kappa is not None)
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        axes.plot(np.arange(len(defined)) + 1, defined, "o", markersize=4, label="Subject")
        axes.axhline(np.nan if pooled is None else pooled, color=ORANGE, label="Pooled")
        axes.set(xlabel="Subjects, from worst to best", ylabel="κ", title="Agreement by subject")
        axes.set_ylim(min([0, *defined]) - 0.02, 1.02)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(loc="lower right")
        return png(drawn)


def learning_charts(phase: str, histories: list[History]) -> dict[str, bytes]:
    """Returns PNG images of one phase's loss, validation accuracy and learned task weights by pass.

    The images are keyed by their description. An image is left out if no pass has its values.

    Args:
        phase: The name for the title: "train", or the name of a pretraining phase.
        histories: For each cross-validation fold, the metrics of each pass over the training data.
    """
    recorded = {key for history in histories for entry in history for key in entry}
    weights = {f"task_weight_{head}": head.capitalize() for head in HEADS}
    losses = {"loss": "Training", "val_loss": "Validation"}
    if not recorded.isdisjoint(weights):  # The gap between the two is then no sign of overfitting.
        losses = {"loss": "Training, learned task weights", "val_loss": "Validation, fixed weights"}
    images = {}
    for quantity, labels in (
        ("Loss", losses),
        ("Accuracy", {"val_accuracy": "Validation"}),
        ("Learned task weight, 1/σ²", weights),
    ):
        if shown := {key: label for key, label in labels.items() if key in recorded}:
            image = _history_chart(f"Phase: {phase}", quantity, shown, histories)
            images[f"{quantity} by pass: {phase}"] = image
    return images


def _history_chart(
    title: str, quantity: str, labels: dict[str, str], histories: list[History]
) -> bytes:
    """Returns a PNG image with a line for each fold and each key of the history in `labels`."""
    with figure(*_SMALL) as drawn:
        axes, legend = drawn.subplots(), {}
        for number, (key, label) in enumerate(labels.items()):
            # Validation has the same style in every chart.
            style = _line_style(1 if key.startswith("val_") else number)
            for history in histories:
                if points := [(entry["pass"], entry[key]) for entry in history if key in entry]:
                    (legend[label],) = axes.plot(*np.transpose(points), **style)
        axes.set(xlabel="Pass", ylabel=quantity, title=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.legend(legend.values(), legend)
        return png(drawn)


def _line_style(number: int) -> dict[str, Any]:
    """Returns the colour and the marker of a line. The first `_MOST_LINES` styles all differ."""
    marker = "os^"[(number + number // len(COLOURS)) % 3]
    return {"color": f"C{number}", "marker": marker, "markersize": 3, "linewidth": 1}


def regression_chart(name: str, pairs: list[list[float]]) -> bytes:
    """Returns a PNG scatter plot of the (true, predicted) pairs of the regression target `name`."""
    true, predicted = np.transpose(pairs)
    with figure(*_SMALL) as drawn:
        axes = drawn.subplots()
        axes.axline((true[0], true[0]), slope=1, color="0.4", linestyle=":")
        axes.plot(true, predicted, "o", markersize=3, alpha=0.6)
        axes.set(xlabel="True", ylabel="Predicted", title=f"{name.capitalize()} of test signals")
        return png(drawn)


def labels_chart(curves: dict[str, list[tuple[float, float, float]]]) -> bytes | None:
    """Returns a PNG image of test κ against the share of training subjects that have labels.

    Each curve is a list of points (label fraction, κ, SD over seeds). It returns None if no curve
    has more than one point.
    """
    if not any(len(points) > 1 for points in curves.values()):
        return None
    with figure(8, 3.5) as drawn:
        axes, lines = drawn.subplots(), []
        for points in curves.values():
            fractions, kappas, deviations = np.transpose(sorted(points))
            lines.append(axes.errorbar(100 * fractions, kappas, deviations, fmt="o-", capsize=3)[0])
        axes.set(xlabel="Training subjects with labels (%)", ylabel="κ", xlim=(0, None))
        axes.set_title("Test, with the SD over seeds")
        drawn.legend(lines, [name[:50] for name in curves], loc="outside right upper")
        return png(drawn)


def validation_chart(
    kappas: dict[str, Curve], accuracies: dict[str, Curve], common_passes: dict[str, int]
) -> bytes | None:
    """Returns a PNG image of the validation κ and accuracy after each pass over the training data.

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
        return png(drawn)
