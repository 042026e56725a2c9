"""Scores recordings into a folder."""

import collections
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sleepjax.core.errors import SleepjaxError, collect_warnings, say, warn
from sleepjax.core.files import PathLike
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import STAGES
from sleepjax.datasets.cohort import source_files
from sleepjax.datasets.simulator import is_simulated
from sleepjax.evaluation import metrics
from sleepjax.experiment.outputs import check_free, write_all
from sleepjax.inference import scored
from sleepjax.inference.ensemble import Ensemble
from sleepjax.io import export
from sleepjax.io.recordings import is_recording, read_recording
from sleepjax.report.night import night_report
from sleepjax.report.numbers import number

SUFFIXES = (".stages.csv", ".stages.edf", ".statistics.json", ".report.html")


def _find(paths: Sequence[PathLike]) -> dict[str, Path]:
    """Each recording by the stem of its outputs. Those that share one get their folders' names."""
    files = []
    for path in (Path(path).expanduser() for path in paths):
        inside = (
            [file for file in source_files(str(path)) if is_recording(file)]
            if path.is_dir()
            else [path]
        )
        if not inside:
            raise SleepjaxError(f"{path} holds no recordings. Check the path.")
        files += inside
    files = list({file.absolute(): file for file in files}.values())
    uses = collections.Counter(file.stem.casefold() for file in files)
    named, taken = {}, set(uses)
    for file in files:
        stem = file.stem
        if uses[stem.casefold()] > 1:
            stem = f"{file.absolute().parent.name}_{stem}"
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
        named[stem] = file
    return named


def score_recordings(
    paths: PathLike | Sequence[PathLike],
    model: PathLike,
    out: PathLike,
    *,
    channels: str = "",
    unit: str = "",
    reference: Hypnogram | None = None,
    overwrite: bool = False,
) -> tuple[list[Path], list[Path]]:
    """Writes each recording's stages, annotations, statistics and report.

    One bad file stops no other.

    Args:
        paths: Recordings, or folders of them.
        model: What `Stager` takes.
        out: The folder to write to.
        channels: Roles, labels or derivations, joined by commas; by default the model's own.
        unit: Overrides the unit in the files' headers.
        reference: From `read_hypnogram`: a scoring to compare one recording with.
        overwrite: Replaces earlier results.

    Returns:
        The files that were scored, and those that were not.

    Example:
        >>> scored, failed = sleepjax.score_recordings([recording], workdir, "scored")
        >>> len(scored), failed
        (1, [])
    """
    recordings = _find([paths] if isinstance(paths, str | os.PathLike) else paths)
    if reference and len(recordings) > 1:
        raise SleepjaxError("--hypnogram goes with one recording. Score the others without it.")
    ensemble, done, failed = Ensemble(model), [], []
    for note in ensemble.notes:
        say(note)
    for position, (stem, file) in enumerate(recordings.items(), 1):
        names = [stem + suffix for suffix in SUFFIXES]
        try:
            check_free(out, names, overwrite)
            contents, used = _score(ensemble, file, channels, unit, reference)
        except (SleepjaxError, PermissionError) as error:
            if len(recordings) == 1:
                raise
            say(f"Error: {error}")
            failed.append(file)
            continue
        write_all(out, dict(zip(names, contents, strict=True)))
        say(f"[{position}/{len(recordings)}] {file}, from {', '.join(used)}: {stem}{SUFFIXES[0]}")
        done.append(file)
    return done, failed


def _score(
    ensemble: Ensemble, file: Path, channels: str, unit: str, reference: Hypnogram | None
) -> tuple[list[str | bytes], list[str]]:
    with collect_warnings() as warnings:
        recording = read_recording(file)
        reference = reference and reference.aligned(recording)
        night, epochs = ensemble.score(
            recording, channels, unit, reference.offset_s if reference else 0
        )
    for text in warnings:
        warn(text)
    truth = reference.first(len(night.stages)) if reference else None
    summary: dict[str, Any] = {"format": 1, "recording": file.name, **night.statistics}
    summary |= {"channels": night.channels, "simulated": ensemble.card.simulated}
    summary["calibrated"] = all(model.card.temperatures for model in ensemble.models)
    summary["notes"] = night.notes + [text.replace(str(file), file.name) for text in warnings]
    marks = ensemble.marks(file.name)
    if is_simulated(file.name):
        summary["notes"].append("The recording is SIMULATED.")
    if truth is not None:
        agreement = metrics.scores(metrics.confusion_matrix(truth, night.stages, len(STAGES)))
        say(f"Agreement: κ {number(agreement['kappa'])} on {agreement['epochs']} epochs")
        summary["agreement"] = agreement
        if any(model.knows([file.stem]) for model in ensemble.models):
            leak = "LEAK: the model was trained on this subject, so the agreement is too high."
            summary["notes"].append(leak)
            warn(leak)
    return [
        export.columns_csv(scored.columns(night), marks),
        export.edf_annotations(scored.spans(night), recording.start, recording.date, marks),
        json.dumps(summary, indent=1) + "\n",
        night_report(night, epochs.signals[..., 0], summary, truth, ensemble.card.model.name),
    ], night.channels
