"""The report of one scored night."""

import collections
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED, stage_names
from sleepjax.evaluation.statistics import DEFINITIONS
from sleepjax.inference.scored import ScoredNight
from sleepjax.io.export import runs
from sleepjax.report.charts import confusion_chart
from sleepjax.report.page import COLOURS, RED, figure, png, render

_LEVELS = np.array([4, 2, 1, 0, 3, np.nan])  # W above REM above N1; the last is for unscored.
_COLUMNS = 1500  # A picture has no room for more epochs than this.


def _hypnogram(axes: Axes, edges_h: np.ndarray, stages: np.ndarray, title: str) -> None:
    levels = np.repeat(_LEVELS[stages], 2)
    axes.plot(np.repeat(edges_h, 2)[1:-1], levels, color="0.15", linewidth=0.9)
    axes.plot(
        np.repeat(edges_h, 2)[1:-1], np.where(levels == 3, 3, np.nan), color=COLOURS[4], linewidth=3
    )
    axes.set_yticks(_LEVELS[:-1], STAGES)
    axes.set(ylim=(-0.5, 4.8), ylabel=title)


def _spectrogram(axes: Axes, span_h: tuple[float, float], epochs: np.ndarray, label: str) -> None:
    """The mean periodogram of each epoch's six parts."""
    parts = epochs.reshape(len(epochs), 6, -1)
    parts = (parts - parts.mean(-1, keepdims=True)) * np.hanning(parts.shape[-1]).astype(np.float32)
    power = np.mean(np.abs(np.fft.rfft(parts)[..., : 5 * 25]) ** 2, axis=1)
    decibels = 10 * np.log10(np.where(power > 0, power, np.nan))
    low, high = np.nanpercentile(decibels, [3, 99]) if np.isfinite(decibels).any() else (0, 1)
    extent = (*span_h, 0, power.shape[1] / 5)
    options: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(decibels.T, extent=extent, cmap="cividis", vmin=low, vmax=high, **options)
    axes.set_ylabel(f"{label[:16]} (Hz)")


def _probabilities(
    axes: Axes, span_h: tuple[float, float], values: np.ndarray, classes: list[str]
) -> None:
    """Stacked, as an image: much quicker to draw than thousands of polygons."""
    heights = (np.arange(100)[:, None, None] + 0.5) / 100
    which = np.where(np.isnan(values[:, 0]), -1, (heights > values.cumsum(-1)[:, :-1]).sum(-1))
    palette = np.array([to_rgb(colour) for colour in (*COLOURS, "white")])
    axes.imshow(
        palette[which],
        extent=(*span_h, 0, 1),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    keys = [Patch(color=colour, label=name) for colour, name in zip(COLOURS, classes, strict=False)]
    axes.legend(
        handles=keys[::-1], loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, fontsize=8
    )
    axes.set_ylabel("Probability")


def night_picture(night: ScoredNight, signal: np.ndarray, truth: np.ndarray | None) -> bytes:
    edges_h = np.append(night.onsets_s, night.onsets_s[-1] + EPOCH_S) / 3600
    span_h, some = (edges_h[0], edges_h[-1]), slice(None, None, -(-len(signal) // _COLUMNS))
    scorings = {"Model": night.stages} if "stage" in night.classes else {}
    scorings |= {} if truth is None else {"Reference": truth}
    heads = [head for head in night.classes if head != "transition"]
    heights = [*[1.2] * len(scorings), 1.4, *[1.1] * len(heads), 0.25]
    with figure(10, sum(heights) + 0.9, layout=None) as drawn:
        margins = {
            "left": 0.07,
            "right": 0.89,
            "top": 0.99,
            "bottom": 0.45 / (sum(heights) + 0.9),
            "hspace": 0.14,
        }
        rows = iter(
            drawn.subplots(len(heights), sharex=True, height_ratios=heights, gridspec_kw=margins)
        )
        for title, stages in scorings.items():
            _hypnogram(axes := next(rows), edges_h, stages, title)
            if title == "Reference":
                differ = (
                    (stages != night.stages) & (stages != UNSCORED) & (night.stages != UNSCORED)
                )
                axes.plot(
                    edges_h[:-1][differ],
                    np.full(differ.sum(), 4.55),
                    "|",
                    color=RED,
                    markersize=5,
                    label="Differs",
                )
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1.05), handlelength=1, fontsize=8)
        _spectrogram(next(rows), span_h, signal[some], night.channels[0])
        for head in heads:
            _probabilities(next(rows), span_h, night.probabilities[head][some], night.classes[head])
        axes, flagged = next(rows), np.array([bool(flag) for flag in night.flags])
        axes.vlines(edges_h[:-1][flagged] + EPOCH_S / 7200, 0, 1, color="0.3", linewidth=0.8)
        axes.set(xlim=span_h, xlabel="Hours from the start of the recording")
        axes.set_yticks([0.5], ["Flags"])
        return png(drawn)


def night_report(
    night: ScoredNight,
    signal: np.ndarray,
    summary: dict[str, Any],
    truth: np.ndarray | None,
    model: str,
) -> str:
    """`signal` is the first input, as [epochs, samples]."""
    disputes = []
    if truth is not None:
        pairs = zip(stage_names(truth), stage_names(night.stages), strict=True)
        names = [f"{a} {b}" if a != b and "?" not in (a, b) else "" for a, b in pairs]
        disputes = [span for span in runs(night.onsets_s, names) if span.name]
    agreement = summary.get("agreement")
    return render(
        "night.html",
        title=summary["recording"],
        notes=summary["notes"],
        model=model,
        channels=night.channels,
        picture=night_picture(night, signal, truth),
        statistics=[(name, value, *DEFINITIONS[name]) for name, value in night.statistics.items()],
        flags=collections.Counter(part for flag in night.flags for part in flag.split("+") if part),
        agreement=agreement,
        confusion=agreement and confusion_chart(agreement["confusion"], list(STAGES)),
        disputes=disputes,
    )
