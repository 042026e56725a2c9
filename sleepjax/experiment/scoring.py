"""Scores recordings into a folder."""

import collections
import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, collect_warnings, say, warn
from sleepjax.core.files import FORMAT, PathLike
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.labels import STAGES
from sleepjax.core.placement import place
from sleepjax.core.recording import Recording
from sleepjax.datasets.cohort import source_files
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.datasets.simulator import is_simulated
from sleepjax.evaluation import metrics
from sleepjax.experiment.outputs import check_free, write_all
from sleepjax.experiment.study import write_study
from sleepjax.inference import scored
from sleepjax.inference.lights import Moment, time_in_bed
from sleepjax.inference.panel import Models, Panel
from sleepjax.inference.scored import ScoredNight
from sleepjax.io import export
from sleepjax.io.night import with_markers_of
from sleepjax.io.recordings import is_recording, read_recording, stem_of
from sleepjax.report.night import night_report
from sleepjax.report.numbers import number
from sleepjax.signal.digest import digests_of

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
    uses = collections.Counter(stem_of(file).casefold() for file in files)
    named, taken = {}, set(uses)
    for file in files:
        stem = stem_of(file)
        if uses[stem.casefold()] > 1:
            stem = f"{file.absolute().parent.name}_{stem}"
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
        named[stem] = file
    return named


def score_recordings(
    paths: PathLike | Sequence[PathLike],
    model: Models,
    out: PathLike,
    *,
    channels: str = "",
    unit: str = "",
    reference: Hypnogram | None = None,
    lights_off: Moment | None = None,
    lights_on: Moment | None = None,
    overwrite: bool = False,
) -> tuple[list[Path], list[Path]]:
    """Writes each recording's stages, annotations, statistics and report.

    One bad file stops no other. For a folder or several files, `study.csv` and `index.html` sum up
    all that `out` holds.

    Args:
        paths: Recordings, or folders of them.
        model: What `Stager` takes; None for the pretrained default.
        out: The folder to write to.
        channels: Roles, labels or derivations, joined by commas; by default the model's own.
        unit: Overrides the unit in the files' headers.
        reference: From `read_hypnogram`: a scoring to compare one recording with.
        lights_off: As for `Stager.score`.
        lights_on: Likewise.
        overwrite: Replaces earlier results.

    Returns:
        The files that were scored, and those that were not.

    Example:
        >>> scored, failed = sleepjax.score_recordings([recording], workdir, "scored")
        >>> len(scored), failed
        (1, [])
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    recordings = _find(paths)
    is_study = len(recordings) > 1 or any(Path(path).expanduser().is_dir() for path in paths)
    if reference and len(recordings) > 1:
        raise SleepjaxError("--hypnogram goes with one recording. Score the others without it.")
    scorer = _Scorer(Panel(model), channels, unit, reference, lights_off, lights_on)
    for note in scorer.panel.notes:
        say(note)
    done, failures = [], {}
    for position, (stem, file) in enumerate(recordings.items(), 1):
        names = [stem + suffix for suffix in SUFFIXES]
        try:
            check_free(out, names, overwrite)
            contents, used = scorer.files(file)
        except (SleepjaxError, PermissionError) as error:
            if len(recordings) == 1:
                raise
            say(f"Error: {error}")
            failures[stem] = {"recording": file.name, "failure": " ".join(str(error).split())}
            continue
        write_all(out, dict(zip(names, contents, strict=True)))
        say(f"[{position}/{len(recordings)}] {file}, from {', '.join(used)}: {stem}{SUFFIXES[0]}")
        done.append(file)
    if is_study:
        write_study(out, failures, overwrite)
    return done, [recordings[stem] for stem in failures]


@dataclasses.dataclass(frozen=True)
class _Scorer:
    panel: Panel
    channels: str
    unit: str
    reference: Hypnogram | None
    lights_off: Moment | None
    lights_on: Moment | None

    def files(self, file: Path) -> tuple[list[str | bytes], list[str]]:
        """The contents of a recording's outputs, and the channels that were read."""
        with collect_warnings() as warnings:
            recording = read_recording(file)
            reference, offset_s = None, 0.0
            if self.reference:
                is_own = os.path.abspath(self.reference.name) == os.path.abspath(file)
                reference = self.reference if is_own else place(self.reference, recording).hypnogram
                recording, offset_s = with_markers_of(recording, reference), reference.offset_s
            in_bed_s = time_in_bed(recording, self.lights_off, self.lights_on)
            night, signal = self.panel.score(
                recording, self.channels, self.unit, offset_s, in_bed_s
            )
        for text in [*warnings, *(f"{file}: {note}" for note in scored.doubts(night))]:
            warn(text)
        summary = self._summary(night, file, warnings)
        truth = reference.first(len(night.stages)) if reference else None
        if truth is not None:
            self._add_agreement(summary, truth, night, self._identity(recording, file))
        marks, models = self.panel.marks(file.name), [] if self.panel.is_one_run else night.models
        spans = scored.spans(night)
        return [
            export.columns_csv(scored.columns(night), caveat=marks, models=models),
            export.edf_annotations(spans, recording.start, recording.date, marks, night.models),
            json.dumps(summary, indent=1) + "\n",
            night_report(night, signal, summary, truth),
        ], night.channels

    def _summary(self, night: ScoredNight, file: Path, warnings: list[str]) -> dict[str, Any]:
        notes = night.notes + [text.replace(str(file), file.name) for text in warnings]
        if is_simulated(file.name):
            notes.append("The recording is SIMULATED.")
        flags = night.flags
        return {
            "format": FORMAT,
            "recording": file.name,
            **night.statistics,
            "ranges": night.ranges,
            "flagged_share": sum(map(bool, flags)) / len(flags),
            "models": night.models,
            "channels": night.channels,
            "simulated": self.panel.simulated,
            "calibrated": all(member.is_calibrated for member in self.panel.members),
            "notes": notes,
        }

    def _identity(self, recording: Recording, file: Path) -> RecordingInfo:
        with collect_warnings():  # Scoring has given them.
            picks = [
                pick
                for member in self.panel.members
                for pick in member.pick(recording, self.panel.channels_for(member, self.channels))
            ]
        return RecordingInfo(file.name, stem_of(file), digests=tuple(digests_of(set(picks))))

    def _add_agreement(
        self,
        summary: dict[str, Any],
        truth: np.ndarray,
        night: ScoredNight,
        identity: RecordingInfo,
    ) -> None:
        agreement = metrics.scores(metrics.confusion_matrix(truth, night.stages, len(STAGES)))
        say(f"Agreement: κ {number(agreement['kappa'])} on {agreement['epochs']} epochs")
        summary["agreement"] = agreement
        if self.panel.has_seen([identity]):
            leak = "LEAK: the model was trained on this subject, so the agreement is too high."
            summary["notes"].append(leak)
            warn(leak)
