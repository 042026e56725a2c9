"""Plots a scored night, for its HTML report, for `sleepjax inspect` or for a notebook."""

import datetime
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sleepjax.core.files import readable
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import EPOCH_S, STAGES, UNSCORED
from sleepjax.core.origin import seconds_of_day, time_of_day
from sleepjax.core.recording import Recording
from sleepjax.evaluation.periods.period import Period
from sleepjax.evaluation.statistics import InBed
from sleepjax.inference.prediction import NightPrediction, thinned
from sleepjax.report.figures import BLUE, COLOURS, GREEN, RED, figure, png

_IMAGE_STYLE: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
_ASIDE: dict[str, Any] = {"verticalalignment": "center", "size": 8}
_COLOUR_OF = dict(zip(STAGES, COLOURS, strict=False))
_COLOUR_OF |= {"Light": BLUE, "NREM": BLUE, "Sleep": BLUE, "Deep": GREEN}


def _draw_hypnogram(axes: Axes, hypnogram: Hypnogram, title: str) -> None:
    """Plots the stages against hours, with wake at the top, then REM, then ever deeper sleep."""
    classes = hypnogram.classes
    order = sorted(classes, key=lambda name: (name != "W", name != "REM"))
    heights = [4 - 4 * order.index(name) / (len(order) - 1) for name in classes]
    levels = np.array([*heights, np.nan])[hypnogram.stages].repeat(2)
    hours = (hypnogram.onsets_s[:, None] + [0, EPOCH_S]).ravel() / 3600
    axes.plot(hours, levels, color="0.15", linewidth=0.9)
    if "REM" in classes:
        in_rem = np.where(levels == heights[-1], levels, np.nan)
        axes.plot(hours, in_rem, color=_COLOUR_OF["REM"], linewidth=3)
    axes.set_yticks(heights, classes)
    axes.set(ylim=(-0.5, 4.8), ylabel=title)


def _draw_lights(axes: Axes, in_bed_s: InBed, has_labels: bool = True) -> None:
    """Draws a vertical line at lights off and at lights on, where those times are known."""
    labels = (("Lights out", "left"), ("Lights on", "right"))
    for moment_s, (label, side) in zip(in_bed_s or (), labels, strict=False):
        if moment_s is None:
            continue
        axes.axvline(moment_s / 3600, color="0.4", linestyle=":", linewidth=1)
        if has_labels:
            place = axes.get_xaxis_transform()
            axes.text(moment_s / 3600, 1.01, label, transform=place, ha=side, size=8, color="0.3")


def _flagged(night: NightPrediction) -> dict[str, np.ndarray]:
    """Returns a mask over the night's epochs for each quality flag that occurs in the night."""
    flags = [flag.split("+") for flag in night.flags]
    names = sorted({name for of_epoch in flags for name in of_epoch} - {""})
    return {name: np.array([name in of_epoch for of_epoch in flags]) for name in names}


def _draw_flags(axes: Axes, onsets_s: np.ndarray, flagged: dict[str, np.ndarray]) -> None:
    """Draws one row for each quality flag, with a tick at each epoch that has the flag."""
    for row, (name, epochs) in enumerate(flagged.items()):
        hours = (onsets_s[epochs] + EPOCH_S / 2) / 3600
        colour = RED if name == "artefact" else "0.3"
        axes.vlines(hours, row - 0.4, row + 0.4, color=colour, linewidth=0.8)
    names = [name.replace("_", " ") for name in flagged] or ["no flags"]
    axes.set_yticks(range(len(names)), names, size=8)
    axes.tick_params(axis="y", left=False, labelleft=False, labelright=True)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _draw_spectrogram(
    axes: Axes, span_h: tuple[float, float], epochs: np.ndarray, label: str
) -> None:
    """Draws the spectrogram of one channel from 0 to 25 Hz, with one column for each epoch.

    Each column is the mean periodogram of the epoch's six 5-second segments.

    Args:
        axes: The axes to draw on.
        span_h: The start of the first epoch and the end of the last, in hours.
        epochs: The signal as [epochs, samples].
        label: The name of the channel.
    """
    parts = epochs.reshape(len(epochs), 6, -1)
    parts = (parts - parts.mean(-1, keepdims=True)) * np.hanning(parts.shape[-1]).astype(np.float32)
    power = np.mean(np.abs(np.fft.rfft(parts)[..., : 5 * 25]) ** 2, axis=1)
    decibels = 10 * np.log10(np.where(power > 0, power, np.nan))
    low, high = np.nanpercentile(decibels, [3, 99]) if np.isfinite(decibels).any() else (0, 1)
    extent = (*span_h, 0, power.shape[1] / 5)
    axes.imshow(decibels.T, extent=extent, cmap="cividis", vmin=low, vmax=high, **_IMAGE_STYLE)
    axes.set_ylabel(f"{label[:16]} (Hz)")


def _draw_probabilities(
    axes: Axes, span_h: tuple[float, float], values: np.ndarray, classes: list[str]
) -> None:
    """Draws the class probabilities of each epoch, stacked on top of each other.

    They are drawn as one image, which is much faster than thousands of polygons.
    """
    heights = (np.arange(100)[:, None, None] + 0.5) / 100
    which = np.where(np.isnan(values[:, 0]), -1, (heights > values.cumsum(-1)[:, :-1]).sum(-1))
    colours = [_COLOUR_OF.get(name, COLOURS[i]) for i, name in enumerate(classes)]
    palette = np.array([to_rgb(colour) for colour in (*colours, "white")])
    axes.imshow(palette[which], extent=(*span_h, 0, 1), **_IMAGE_STYLE)
    keys = [Patch(color=colour, label=name) for colour, name in zip(colours, classes, strict=True)]
    axes.legend(
        handles=keys[::-1], loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, fontsize=8
    )
    axes.set_ylabel("Probability")


def _draw_transitions(axes: Axes, onsets_s: np.ndarray, probability: np.ndarray) -> None:
    """Draws, over each epoch, the probability that the next epoch has another stage.

    Every epoch is drawn, even in a long recording, since a peak is often one epoch wide.
    """
    hours = (onsets_s[:, None] + [0, EPOCH_S]).ravel() / 3600
    axes.fill_between(hours, probability.repeat(2), color=RED, linewidth=0.3)
    axes.set(ylim=(0, 1), yticks=(0, 1), ylabel="Transition")
    axes.text(1.01, 0.5, "Probability\nof a change\nof stage", transform=axes.transAxes, **_ASIDE)


def _draw_differences(
    axes: Axes, onsets_h: np.ndarray, stages: np.ndarray, truth: np.ndarray
) -> None:
    """Marks the epochs in which the predicted stage differs from the reference."""
    differ = (truth != stages) & (truth != UNSCORED) & (stages != UNSCORED)
    above = np.full(differ.sum(), 4.55)
    axes.plot(onsets_h[differ], above, "|", color=RED, markersize=5, label="Differs")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1.05), handlelength=1, fontsize=8)


def _draw_time_axis(axes: Axes, span_h: tuple[float, float], start: datetime.time | None) -> None:
    """Labels the x-axis with clock times, or with elapsed hours if the start time is unknown.

    A start at exactly midnight counts as unknown, since anonymisers and simulators write that time.
    Spans of over 48 hours also get elapsed hours.
    """
    hours = span_h[1] - span_h[0]
    if start is None or start == datetime.time() or hours > 48:
        axes.set(xlim=span_h, xlabel="Hours from the start of the recording")
        return
    step_h = next(step for step in (1 / 60, 1 / 12, 0.25, 0.5, 1, 2, 6) if hours / step <= 12)
    start_h = seconds_of_day(start) / 3600
    first_h, last_h = start_h + span_h[0], start_h + span_h[1]
    clock_h = step_h * np.arange(np.ceil(first_h / step_h), last_h / step_h)
    labels = [f"{time_of_day(round(3600 * hour)):%H:%M}" for hour in clock_h]
    axes.set_xticks(clock_h - start_h, labels)
    axes.set(xlim=span_h, xlabel="Clock time")


def _draw_night(
    drawn: Figure,
    night: NightPrediction,
    signal: np.ndarray | None,
    truth: Hypnogram | None,
    periods: list[Period],
) -> None:
    """Draws a night in rows: hypnogram, reference, transitions, spectrogram, probabilities, flags.

    A row is left out if its data is missing. With a single period in bed, the time axis covers only
    that period.
    """
    span_h = night.onsets_s[0] / 3600, (night.onsets_s[-1] + EPOCH_S) / 3600
    heads = [head for head in night.classes if head != "transition"]
    heights = {"Model": 1.2} if "stage" in night.classes else {}
    if truth is not None:
        heights["Reference"] = 1.2
    if "transition" in night.classes:
        heights["transition"] = 0.7
    if signal is not None:
        heights["spectrogram"] = 1.4
    flagged = _flagged(night)
    heights |= dict.fromkeys(heads, 1.1) | {"flags": 0.1 + 0.15 * max(len(flagged), 1)}
    inches = sum(heights.values()) + 0.9
    drawn.set_figheight(inches)
    margins = {"left": 0.07, "right": 0.89, "top": 1 - 0.25 / inches, "bottom": 0.45 / inches}
    grid = {**margins, "hspace": 0.14, "height_ratios": list(heights.values())}
    all_axes = drawn.subplots(len(heights), sharex=True, gridspec_kw=grid)
    rows = dict(zip(heights, all_axes, strict=True))
    if "Model" in rows:
        title = "Corrected" if night.corrections else "Model"
        _draw_hypnogram(rows["Model"], night.hypnogram, title)
    if truth is not None:
        _draw_hypnogram(rows["Reference"], truth, "Reference")
        _draw_differences(rows["Reference"], night.onsets_s / 3600, night.stages, truth.stages)
    if "transition" in rows:
        changes = night.probabilities["transition"][:, 1]
        _draw_transitions(rows["transition"], night.onsets_s, changes)
    if signal is not None:
        _draw_spectrogram(rows["spectrogram"], span_h, signal, night.channels[0])
    for head in heads:
        probabilities = thinned(night.probabilities[head])
        _draw_probabilities(rows[head], span_h, probabilities, night.classes[head])
    _draw_flags(rows["flags"], night.onsets_s, flagged)
    for period in periods:
        _draw_lights(drawn.axes[0], period.lights, has_labels=len(periods) == 1)
    if len(periods) == 1 and (span_s := periods[0].span_s):
        span_h = (span_s[0] / 3600, span_s[1] / 3600)
    _draw_time_axis(rows["flags"], span_h, night.start)


def night_picture(
    night: NightPrediction, signal: np.ndarray | None, truth: Hypnogram | None, period: Period
) -> bytes:
    """Returns a PNG image of a model's predictions for one night or nap.

    Args:
        night: The predictions for the whole recording.
        signal: The first channel as [epochs, samples], for the spectrogram.
        truth: An expert's hypnogram of the same epochs, to draw below the predicted stages.
        period: The night or nap to show.
    """
    with figure(10, 1, layout=None) as drawn:
        _draw_night(drawn, night, signal, truth, [period])
        return png(drawn)


def hypnogram_picture(hypnogram: Hypnogram, in_bed_s: InBed) -> bytes:
    """Returns a PNG image of a hypnogram, with lines at lights off and lights on."""
    with figure(10, 2.2, layout=None) as drawn:
        axes = drawn.subplots(gridspec_kw={"left": 0.07, "right": 0.98, "top": 0.9, "bottom": 0.2})
        _draw_hypnogram(axes, hypnogram, "")
        _draw_lights(axes, in_bed_s)
        ends_s = [hypnogram.offset_s, hypnogram.onsets_s[-1] + EPOCH_S]
        ends_s += [moment_s for moment_s in in_bed_s or () if moment_s is not None]
        _draw_time_axis(axes, (min(ends_s) / 3600, max(ends_s) / 3600), hypnogram.start)
        return png(drawn)


def alignment_picture(
    recording: Recording, hypnogram: Hypnogram, signal: np.ndarray, label: str, title: str
) -> bytes:
    """Returns a PNG image of a hypnogram above the spectrogram of one channel.

    Args:
        recording: The recording, whose start time labels the time axis.
        hypnogram: The stages and respiratory events to draw.
        signal: The channel as [epochs, samples], cut at the hypnogram's epoch boundaries.
        label: The name of the channel.
        title: The text above the image.
    """
    span_h = hypnogram.offset_s / 3600, (hypnogram.offset_s + EPOCH_S * len(signal)) / 3600
    with figure(10, 4.6) as drawn:
        stages, spectrum = drawn.subplots(2, sharex=True, height_ratios=(1, 2))
        _draw_hypnogram(stages, hypnogram, "Hypnogram")
        breathing_h = [e.onset_s / 3600 for e in hypnogram.events if e.breathing]
        if breathing_h:
            stages.plot(breathing_h, [4.6] * len(breathing_h), "|", markersize=4, label="Breathing")
            stages.legend(loc="upper left", bbox_to_anchor=(1, 1.05), handlelength=1, fontsize=8)
        _draw_spectrogram(spectrum, span_h, thinned(signal), label)
        _draw_time_axis(spectrum, span_h, recording.start)
        # Matplotlib's own wrapping would read a dollar sign in a file's name as mathematics.
        stages.set_title(textwrap.fill(readable(title), 150), loc="left", fontsize=8)
        return png(drawn)


def show_night(night: NightPrediction) -> Figure:
    """Plots a model's predictions for a recording in a pyplot figure, and returns the figure."""
    from matplotlib import pyplot

    with figure(10, 1, layout=None, make=pyplot.figure) as drawn:
        _draw_night(drawn, night, None, None, night.periods)
        drawn.axes[0].set_title(" ".join(night.notes), loc="left", fontsize=8)
        return drawn
