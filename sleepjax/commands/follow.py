"""`score --follow`: scores a file while it is being written, one row of stages at a time."""

import contextlib
import csv
import dataclasses
import hashlib
import io
import os
import time
from pathlib import Path

import numpy as np

from sleepjax.commands.night_outputs import Scored, Scorer, recording_digest
from sleepjax.commands.study import corrected, summary
from sleepjax.commands.study.folder import Study
from sleepjax.commands.study.scoring import place_recordings
from sleepjax.config.settings import Preprocessing
from sleepjax.core.errors import SleepjaxError, collect_warnings, say
from sleepjax.core.files import is_bucket, locked
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.origin import clock_text
from sleepjax.core.record import Entry
from sleepjax.datasets.finding.corrections import changes_between, find_edits, stages_in
from sleepjax.datasets.finding.nights import FoundNight, nights_among
from sleepjax.datasets.finding.stored import STAGES_CSV, Sources, StoredNight
from sleepjax.datasets.store.cache_key import digest
from sleepjax.evaluation.lights import read_lights
from sleepjax.inference import prediction, scoring
from sleepjax.inference.live import Arrived, LiveNight, Outputs
from sleepjax.inference.prediction import NightPrediction
from sleepjax.io.growing import GrowingEdf, has_begun
from sleepjax.io.tables.cells import read_text
from sleepjax.signal.channels import Pick
from sleepjax.signal.preprocess import preprocess
from sleepjax.training.stopping import Stopped, stop_requests

_POLL_S = 0.1
_LIVE = "Scored LIVE: no epoch saw a later sample. Scoring the finished file is more accurate."


def follow_recording(path: Path, scorer: Scorer, study: Study) -> None:
    """Scores a growing file. If it is started again, it resumes after the last complete row."""
    if is_bucket(study.folder):
        raise SleepjaxError(
            "--follow appends to a file, which a bucket cannot. Name a local --out."
        )
    if not has_begun(path):
        say(f"Waiting for the first record of {path}.")
    while not has_begun(path):
        time.sleep(_POLL_S)
    source = GrowingEdf(path)
    with collect_warnings():  # They are about a file that is not closed yet.
        (found,) = nights_among([path])
        ((stem, found),) = place_recordings(study, [(found, path.parent)], []).items()
    with locked(study.folder / f".{stem}.lock", f"following {path}"):
        follower = _Follower(source, scorer, Path(study.folder, stem + STAGES_CSV))
        identity = hashlib.sha256(source.identity).hexdigest()
        sources = study.sources(stem, found.row, method=digest([identity, scorer.models_digest]))
        claimed = _claim(study, stem, sources, scorer.names(stem, path))
        follower.resume(study)
        with contextlib.suppress(Stopped), stop_requests() as stop:
            say(f"Following {path}, into {follower.table}. Ctrl-C ends it, and writes the report.")
            while True:
                is_last = bool(stop.signals)  # What was written before the request still counts.
                follower.catch_up()
                if is_last or source.has_ended:
                    break
                time.sleep(_POLL_S)
        _write_results(study, StoredNight.of(claimed), found, follower, scorer)


def _claim(study: Study, stem: str, sources: Sources, names: list[str]) -> Entry:
    """Records that the night is being followed, and starts its table unless that can be resumed."""
    outputs, table = study.outputs, stem + STAGES_CSV
    entry = outputs.entry(stem)  # Another process may have followed the file while this one waited.
    earlier = StoredNight.of(entry) if entry else None
    corrected.check_no_other_scoring(study, stem, names)
    if earlier and earlier.sources.method == sources.method and not outputs.overwrite:
        outputs.check_free(names, stem, entry)
        corrections = earlier.sources.corrections
        if earlier.sources.stages:
            corrections = corrections | corrected.review_of(study, earlier).edits.changes
        sources = dataclasses.replace(sources, corrections=corrections)
        files = {} if table in earlier.entry.present else {table: ""}
        return outputs.write(files, vars(sources), stem, updates=entry, leave=earlier.entry.present)
    outputs.check_free(names, stem)
    if stem in study.earlier:  # Its replacement will not be complete for hours.
        study.remove(study.earlier[stem])
    others = corrected.files_outside_record(study, stem)
    return outputs.write({table: ""}, vars(sources), stem, outdates=others)


def _write_results(
    study: Study, claimed: StoredNight, found: FoundNight, follower: "_Follower", scorer: Scorer
) -> None:
    """Writes the files that `score` writes, from the rows and any corrections in them."""
    stem, table, scored = claimed.stem, follower.table, follower.scored(found)
    predicted = scored.night.hypnogram
    is_edited = table.read_bytes() != scorer.stages_csv(scored.night, found.path).encode()
    in_table = stages_in(table, predicted) if is_edited else predicted.stages
    contents = recording_digest(found)
    # The same recording may have been scored and corrected before it was followed.
    same = next((each for each in study.removed_nights if each.sources.contents == contents), None)
    reviewed = corrected.Reviewed(same, find_edits(same)) if same else None
    corrections = corrected.with_corrections(scored.night, reviewed, stem)[1]
    corrections |= changes_between(predicted, in_table) | claimed.sources.corrections
    night = corrected.corrected(scored.night, corrections)
    whose = summary.whose(found.path.name, claimed.sources.night, found.subject.name, found.row)
    files, found_summary = scorer.files(stem, found, scored._replace(night=night), whose)
    sources = dataclasses.replace(
        claimed.sources.with_stages(night.hypnogram),
        contents=contents,
        exports=scorer.formats,
        corrections=corrections,
        summary=found_summary,
    )
    stays = [table.name] if np.array_equal(in_table, night.stages) else []
    files = {name: content for name, content in files.items() if name not in stays}
    leave, written = (stays, []) if is_edited else ([], stays)
    study.outputs.write(
        files, vars(sources), stem, updates=claimed.entry, leave=leave, written=written
    )


class _Follower:
    def __init__(self, source: GrowingEdf, scorer: Scorer, table: Path) -> None:
        self._source, self._scorer, self.table = source, scorer, table
        self._classes = scoring.classes_of(scorer.ensembles)
        self._night = LiveNight.of(scorer.ensembles, source.header, scorer.channels, scorer.unit)
        self._night.compile()
        self._written, self._quality = 0, bytearray()

    def resume(self, study: Study) -> None:
        """Counts the rows of an earlier run, and takes back a line that a kill has cut short."""
        content = self.table.read_bytes()
        lines = content.split(b"\n")
        if len(lines) > 1 and not lines[0].startswith(b"onset,duration,stage,confidence,"):
            raise SleepjaxError(
                f"{self.table} has been saved in another layout, so no rows can be added to it. "
                "Add --overwrite, which keeps the file and starts a new one."
            )
        if lines[-1] and lines[-1].count(b",") == lines[0].count(b",") and len(lines) > 1:
            with self.table.open("ab") as file:  # An editor has left out the last line break.
                file.write(b"\n")
        elif lines[-1]:
            study.outputs.keep(self.table.name, "ends in an incomplete line")
            os.truncate(self.table, len(content) - len(lines[-1]))
        self._written = len(self._rows())

    def catch_up(self) -> None:
        """An epoch that has its row already is only preprocessed, for the sake of later ones."""
        for samples in self._source.new_samples(self._night.channels):
            for arrived in self._night.push(samples):
                self._quality.append(arrived.quality)
                if len(self._quality) > self._written:
                    self._append(arrived)

    def _append(self, arrived: Arrived) -> None:
        epoch = self._prediction(self._night.newest(), first=len(self._quality) - 1)
        lines = self._scorer.stages_csv(epoch, self._source.path).splitlines(keepends=True)
        with self.table.open("ab") as file:
            file.write("".join(lines[1:] if file.tell() else lines).encode())
            file.flush()
            os.fsync(file.fileno())
        self._written += 1
        when = clock_text(self._source.header.start, arrived.onset_s) or f"{arrived.onset_s:g} s"
        say(f"{when} {prediction.columns(epoch)['stage'][0]} {epoch.flags[0]}".rstrip())

    def _rows(self) -> list[dict[str, str]]:
        return list(csv.DictReader(io.StringIO(read_text(self.table))))

    def _prediction(self, probabilities: Outputs, first: int = 0) -> NightPrediction:
        header, ensembles = self._source.header, self._scorer.ensembles
        return NightPrediction(
            onsets_s=EPOCH_S * np.arange(first, len(self._quality), dtype=float),
            probabilities=probabilities,
            classes=self._classes,
            channels=list(dict.fromkeys(pick.label for pick in self._night.picks)),
            notes=[*scoring.notes_of(ensembles), _LIVE],
            quality=np.array(self._quality[first:], np.uint8),
            models=scoring.names_of(ensembles),
            start=header.start,
            date=header.date,
        )

    def scored(self, found: FoundNight) -> Scored:
        """Returns the night as the rows have it."""
        if not self._quality:
            raise SleepjaxError(f"{self._source.path} has no whole epoch yet. Follow it again.")
        rows, scorer = self._rows()[: len(self._quality)], self._scorer
        with collect_warnings():  # They are about a file that is not closed yet.
            recording = found.recording()
            place = self._source.header.channels.index(self._night.picks[0].channel)
            shown = preprocess(recording, [Pick(recording.channels[place])], Preprocessing())
        night = self._prediction(prediction.probabilities_in(rows, self._classes))
        lights = read_lights(recording, *found.row.lights(*scorer.lights))
        night = dataclasses.replace(night, lights=lights)
        night.notes.extend(prediction.reliability_notes(night))
        signal = prediction.thinned(shown.signals[: len(rows), :, 0])
        return Scored(night, signal, [])
