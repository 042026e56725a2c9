"""Scores one night, and makes the contents of its files."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sleepjax import __version__
from sleepjax.commands import study
from sleepjax.core.caveats import CAVEATS
from sleepjax.core.errors import collect_warnings, say, warn
from sleepjax.core.files import readable
from sleepjax.core.hypnogram import Hypnogram
from sleepjax.core.recording import Recording
from sleepjax.datasets.dataset import RecordingInfo
from sleepjax.datasets.download import sha256_of
from sleepjax.datasets.finding.nights import FoundNight
from sleepjax.datasets.simulator import is_simulated
from sleepjax.datasets.store.cache_key import digest
from sleepjax.evaluation import metrics
from sleepjax.evaluation.agreement import ComparedNight, agreement_of
from sleepjax.evaluation.lights import Moment, time_in_bed
from sleepjax.inference import prediction, review, scoring
from sleepjax.inference.ensemble import Ensemble
from sleepjax.inference.prediction import NightPrediction
from sleepjax.inference.saved_model import checksum
from sleepjax.io import export
from sleepjax.io.hypnogram_exports import Files, prediction_mark, spans_of
from sleepjax.io.night import with_markers_of
from sleepjax.io.placement import place
from sleepjax.io.recordings import existing_file
from sleepjax.report.numbers import number
from sleepjax.signal.digest import digests_of

STAGES_CSV = ".stages.csv"


class Scored(NamedTuple):
    night: NightPrediction
    signal: np.ndarray  # Some epochs of the first channel, for the plot.
    warnings: list[str]
    reference: Hypnogram | None = None
    is_leak: bool = False


@dataclasses.dataclass(frozen=True)
class Scorer:
    ensembles: list[Ensemble]
    channels: str
    unit: str
    reference: Hypnogram | None
    lights: tuple[Moment | None, Moment | None]
    formats: list[str]
    review_percent: float
    reports: bool

    def names(self, stem: str) -> list[str]:
        """Without the exports. The summary comes first, and marks the others as ours."""
        ends = [study.SUMMARY, STAGES_CSV, ".stages.edf", ".review.csv"]
        return [stem + end for end in ([*ends, study.REPORT] if self.reports else ends)]

    def inputs_digest(self, found: FoundNight) -> str:
        """Of all that a night's stages and statistics follow from."""
        signals = [sha256_of(existing_file(file)) for file in found.signal_files]
        about = [*map(str, found.row.lights(*self.lights)), found.row.subject, found.row.group]
        stages = self.reference.stages.tolist() if self.reference else None
        return digest([signals, self.models_digest, about, self.review_percent, stages])

    @functools.cached_property
    def models_digest(self) -> str:
        weights = [checksum(model) for ensemble in self.ensembles for model in ensemble.models]
        classes = scoring.classes_of(self.ensembles)
        return digest([__version__, weights, classes, self.channels, self.unit])

    def score(self, found: FoundNight) -> Scored:
        """Several threads may do this at once."""
        with collect_warnings() as warnings:
            recording = found.recording()
            reference, offset_s = None, 0.0
            if self.reference:
                is_own = os.path.abspath(self.reference.name) == os.path.abspath(found.path)
                reference = self.reference if is_own else place(self.reference, recording).hypnogram
                recording, offset_s = with_markers_of(recording, reference), reference.offset_s
            in_bed_s = time_in_bed(recording, *found.row.lights(*self.lights))
            night, signal = scoring.score_night(
                self.ensembles, recording, self.channels, self.unit, offset_s, in_bed_s
            )
        if reference is None:
            return Scored(night, signal, warnings)
        reference = dataclasses.replace(reference, stages=reference.first(len(night.stages)))
        is_leak = bool(scoring.leaked_subjects(self.ensembles, [self._identity(recording, found)]))
        return Scored(
            night, signal, warnings, reference.in_classes(len(night.stage_classes)), is_leak
        )

    def files(self, stem: str, found: FoundNight, scored: Scored, inputs: str) -> Files:
        night, file = scored.night, Path(readable(str(found.path)))
        for text in (
            *scored.warnings,
            *(f"{file}: {n}" for n in prediction.reliability_notes(night)),
        ):
            warn(text)
        hypnogram = dataclasses.replace(night.hypnogram, name=str(file))
        summary = self._summary(found, scored, file) | {
            "inputs_digest": inputs,
            "exports": self.formats,
        }
        caveats = scoring.caveats_of(self.ensembles, file.name)
        stretches = review.review_list(night, self.review_percent)
        rows = ([row[name] for name in review.COLUMNS] for row in stretches)
        contents: list[str | bytes] = [
            study.summary_text(summary),
            self.stages_csv(night, file),
            export.edf_annotations(
                spans_of(hypnogram), night.start, night.date, caveats, night.models
            ),
            export.csv_text([review.COLUMNS, *rows]),
        ]
        if self.reports:
            from sleepjax.report.night import night_report
            from sleepjax.report.night_plot import night_picture

            picture = night_picture(night, scored.signal, scored.reference)
            shown = night, stretches, scored.reference
            contents.append(night_report(hypnogram, summary, picture, *shown))
        files = dict(zip(self.names(stem), contents, strict=True))
        marks = [*caveats, prediction_mark(hypnogram)]
        return files | study.exported(stem, hypnogram, night.in_bed_s, self.formats, marks)

    def stages_csv(self, night: NightPrediction, file: Path) -> str:
        models = [] if scoring.is_one_run(self.ensembles) else night.models
        caveats = scoring.caveats_of(self.ensembles, file.name)
        return export.columns_csv(prediction.columns(night), caveat=caveats, models=models)

    def _summary(self, found: FoundNight, scored: Scored, file: Path) -> dict[str, Any]:
        night, flags = scored.night, scored.night.flags
        warnings = [text for text in scored.warnings if text.partition(": ")[2] not in night.notes]
        notes = night.notes + [readable(text).replace(str(file), file.name) for text in warnings]
        if is_simulated(file.name):
            notes.append(CAVEATS["SIMULATED_night"])
        if scored.is_leak:
            notes.append(
                "LEAK: the model was trained on this subject, so the agreement is too high."
            )
            warn(notes[-1])
        about = file.name, found.subject.name, found.row
        summary = study.summary_of(*about, night.hypnogram, night.in_bed_s, night.statistics) | {
            "flagged_share": sum(map(bool, flags)) / len(flags),
            "models": night.models,
            "channels": night.channels,
            "simulated": any(ensemble.card.simulated for ensemble in self.ensembles),
            "calibrated": all(ensemble.is_calibrated for ensemble in self.ensembles),
            "notes": notes,
        }
        if scored.reference:
            pair = found.subject.name, scored.reference, night.hypnogram, night.in_bed_s
            compared = ComparedNight(*pair)
            scores = metrics.scores(compared.confusion)
            say(f"Agreement: κ {number(scores['kappa'])} on {scores['epochs']} epochs")
            summary["agreement"] = scores | agreement_of({file.name: compared})
        return summary

    def _identity(self, recording: Recording, found: FoundNight) -> RecordingInfo:
        picks = []
        with collect_warnings():  # Scoring has given them.
            for ensemble in self.ensembles:
                channels = scoring.channels_for(ensemble, self.ensembles, self.channels)
                picks += [pick for lead in ensemble.leads(recording, channels) for pick in lead]
        return RecordingInfo(found.name, found.subject.name, digests=tuple(digests_of(set(picks))))
