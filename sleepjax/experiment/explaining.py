"""Explains one epoch into a folder: a picture, and its numbers."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, check_choice
from sleepjax.experiment.outputs import check_free, write_all
from sleepjax.inference import attribution
from sleepjax.inference.ensemble import Ensemble
from sleepjax.io.export import csv_text
from sleepjax.io.recordings import read_recording
from sleepjax.report.explanation import explanation_picture


def explain_epoch(
    path: str,
    model: str,
    epoch: int,
    out: str,
    *,
    channels: str = "",
    unit: str = "",
    head: str = "",
    target: str = "",
    overwrite: bool = False,
) -> dict[str, Any]:
    recording, ensemble = read_recording(path), Ensemble(model)
    head = head or next(iter(ensemble.card.classes))
    check_choice("--head", head, ensemble.card.classes)
    classes = ensemble.card.classes[head]
    check_choice("--target", target or classes[0], classes)
    stem = "".join([Path(path).stem, f".epoch{epoch}.{head}", f".{target}" * bool(target)])
    names = [f"{stem}.{suffix}" for suffix in ("png", "csv", "json")]
    check_free(out, names, overwrite)
    night, epochs = ensemble.score(recording, channels, unit)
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
    summary = {
        "format": 1,
        "recording": Path(path).name,
        "epoch": epoch,
        "channels": night.channels,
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
        "notes": night.notes
        + ["The residual is large: do not rely on these attributions."] * (found.residual > 0.05),
    }
    table = {"time_s": np.arange(len(signal)) / ensemble.card.signal["rate_hz"]}
    for i, label in enumerate(night.channels):
        table |= {f"signal {label}": signal[:, i], f"attribution {label}": found.values[:, i]}
    table |= {} if attention is None else {"attention": attention}
    contents = (
        explanation_picture(summary, signal, found.values, attention),
        csv_text([list(table), *zip(*table.values(), strict=True)]),
        json.dumps(summary) + "\n",
    )
    write_all(out, dict(zip(names, contents, strict=True)))  # type: ignore[arg-type]
    return summary
