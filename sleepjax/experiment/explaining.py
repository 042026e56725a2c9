"""Explains one epoch into a folder: a picture, and its numbers."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.core.files import PathLike
from sleepjax.datasets.simulator import is_simulated
from sleepjax.experiment.outputs import check_free, write_all
from sleepjax.inference import attribution
from sleepjax.inference.panel import Panel
from sleepjax.io.export import columns_csv
from sleepjax.io.recordings import read_recording
from sleepjax.report.explanation import explanation_picture


def explain_epoch(
    path: PathLike,
    model: PathLike,
    epoch: int,
    out: PathLike,
    *,
    channels: str = "",
    unit: str = "",
    head: str = "",
    target: str = "",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes what in one epoch led to its prediction, by integrated gradients.

    Args:
        path: The recording.
        model: One of those that `Stager` takes.
        epoch: Counted from 0.
        out: The folder for the picture, the values by sample and the sums.
        channels: As for `score_recordings`.
        unit: As for `score_recordings`.
        head: "stage", "apnea" or "transition"; by default the model's first.
        target: The class to explain; by default the predicted one.
        overwrite: Replaces an earlier explanation.

    Returns:
        The sums, among them `residual` and the attribution by band, `bands`.

    Example:
        >>> sleepjax.explain_epoch(recording, workdir, 40, "why", target="N2")["target"]
        'N2'
    """
    recording, panel = read_recording(path), Panel(model)
    (ensemble,) = panel.members
    head = head or next(iter(ensemble.card.classes))
    check_choice("--head", head, ensemble.card.classes)
    classes = ensemble.card.classes[head]
    check_choice("--target", target or classes[0], classes)
    stem = f"{Path(path).stem}.epoch{epoch}.{head}" + (f".{target}" if target else "")
    names = [f"{stem}.{suffix}" for suffix in ("png", "csv", "json")]
    check_free(out, names, overwrite)
    night = panel.score(recording, channels, unit)[0]
    epochs = ensemble.preprocess(recording, ensemble.pick(recording, channels), unit)
    if not 0 <= epoch < len(epochs.flags):
        raise SleepjaxError(f"{path} has the epochs 0 to {len(epochs.flags) - 1}. Change --epoch.")
    if not epochs.usable[epoch]:
        raise SleepjaxError(
            f"Epoch {epoch} of {path} is {night.flags[epoch]}. Choose another --epoch."
        )
    probabilities, signal = night.probabilities[head][epoch], epochs.signals[epoch]
    index = classes.index(target) if target else int(probabilities.argmax())
    found = attribution.attribute(ensemble, epochs, epoch, head, index)
    attention, grid = attribution.attention_map(ensemble, signal), np.linspace(-3, 3, 61)
    curves = attribution.kan_curves(ensemble.models[0].variables, grid)
    notes = list(panel.notes)
    if is_simulated(Path(path).name):
        notes.append("The recording is SIMULATED.")
    if found.residual > 0.05:
        notes.append("The residual is large: do not rely on these attributions.")
    labels = [*night.channels, "beat intervals"][: signal.shape[1]]
    summary = {
        "format": 1,
        "recording": Path(path).name,
        "epoch": epoch,
        "channels": labels,
        "head": head,
        "target": classes[index],
        "probability": float(probabilities[index]),
        "baseline": ensemble.network.baseline,
        "difference": found.difference,
        "total": float(found.values.sum()),
        "residual": found.residual,
        "points": found.points,
        "bands": found.by_band,
        "kan": {"x": grid.tolist(), "curves": {name: y.tolist() for name, y in curves.items()}},
        "notes": notes,
    }
    table = {"time_s": np.arange(len(signal)) / ensemble.card.signal.rate_hz}
    for i, label in enumerate(labels):
        table |= {f"signal {label}": signal[:, i], f"attribution {label}": found.values[:, i]}
    if attention is not None:
        table["attention"] = attention
    contents = (
        explanation_picture(summary, signal, found.values, attention),
        columns_csv(table, caveat=panel.marks(Path(path).name)),
        json.dumps(summary) + "\n",
    )
    write_all(out, dict(zip(names, contents, strict=True)))  # type: ignore[arg-type]
    return summary
