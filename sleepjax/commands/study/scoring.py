"""Decides whether a recording must be scored, and writes its results into the study's folder."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from sleepjax.commands.night_outputs import Scored, Scorer, recording_digest
from sleepjax.commands.study import corrected, summary
from sleepjax.commands.study.folder import Given, Study, given_below
from sleepjax.core.errors import SleepjaxError, collect_warnings
from sleepjax.core.files import readable
from sleepjax.datasets.finding.nights import FoundNight, find_nights
from sleepjax.datasets.finding.stored import STAGES_CSV, Sources, StoredNight
from sleepjax.datasets.finding.subjects import subjects_by_path
from sleepjax.io.recordings import stem_of


def place_recordings(
    study: Study, found: Sequence[tuple[FoundNight, Path]], searched: Sequence[Path]
) -> dict[str, FoundNight]:
    """Returns the nights by the stem of their outputs. Each is given with its folder."""
    roots = list(dict.fromkeys(root for _, root in found))
    names = [given_below(roots, root, night.night) for night, root in found]
    stated = [night.subject.name if night.subject.is_stated else "" for night, _ in found]
    subjects, nights, given = subjects_by_path(names, stated), [], []
    whole_folder = functools.cache(_nights_by_path)
    for (night, root), name, subject in zip(found, names, subjects, strict=True):
        wider = study.wider_root(night.path, root)
        if wider and (same := whole_folder(wider).get(night.path.resolve())):
            night = dataclasses.replace(night, subject=same.subject, row=same.row)
            root, name = wider, same.night
        elif len(roots) > 1:
            night = dataclasses.replace(night, subject=night.subject._replace(name=subject))
        contents = functools.cache(functools.partial(recording_digest, night))
        given.append(Given(night.path, root, name, stem_of(night.path), contents))
        nights.append(night)
    return dict(zip(study.place(given, searched), nights, strict=True))


def _nights_by_path(folder: Path) -> dict[Path, FoundNight]:
    with collect_warnings():  # They would be about the other nights.
        return {night.path.resolve(): night for night in find_nights(str(folder), for_scoring=True)}


class NightJob:
    """Brings the results of one recording up to date.

    In a study, a night whose recording and models are unchanged is updated without `overwrite`: for
    a correction, for other lights, or for a further export.

    Attributes:
        is_outdated: Whether the earlier results are known to be wrong until they are replaced.
    """

    def __init__(
        self, study: Study, stem: str, found: FoundNight, scorer: Scorer, is_study: bool
    ) -> None:
        self._study, self._stem, self._found, self._is_study = study, stem, found, is_study
        self._earlier = study.earlier.get(stem)
        self._scorer = scorer.also_exporting(self._earlier.sources) if self._earlier else scorer
        self._reviewed: corrected.Reviewed | None = None
        self.is_outdated = False

    @functools.cached_property
    def _sources(self) -> Sources:
        return self._study.sources(
            self._stem,
            self._found.row,
            contents=self._study.given[self._stem].contents(),
            method=self._scorer.models_digest,
            settings=self._scorer.settings_digest(self._found),
            exports=self._scorer.formats,
        )

    @property
    def _updates(self) -> StoredNight | None:
        """The earlier result, if it may be replaced without `overwrite`."""
        if not (self._earlier and self._is_study):
            return None
        before, now = self._earlier.sources, self._sources
        is_same = (before.contents, before.method) == (now.contents, now.method)
        return self._earlier if is_same else None

    def score(self) -> Scored | None:
        """Returns None if the results are up to date. Several jobs may run this in parallel."""
        study, stem, earlier = self._study, self._stem, self._earlier
        is_same_file = bool(earlier and earlier == study.stored_at(self._found.path))
        self.is_outdated = is_same_file
        if earlier and earlier.sources.contents == self._sources.contents:
            self._reviewed = corrected.review_of(study, earlier)
            self.is_outdated = is_same_file and earlier.sources.row != self._sources.row
        if self._is_up_to_date():
            return None
        if earlier and not (self._updates or study.outputs.overwrite):
            table = readable(str(study.folder / (stem + STAGES_CSV)))
            raise SleepjaxError(f"{table} exists already. {self._advice(earlier, is_same_file)}")
        names = self._scorer.names(stem, self._found.path)
        corrected.check_no_other_scoring(study, stem, names)
        study.outputs.check_free(names, stem, self._updates.entry if self._updates else None)
        return self._scorer.score(self._found)

    def _advice(self, earlier: StoredNight, is_same_file: bool) -> str:
        if self._reviewed:
            is_same = earlier.sources.method == self._sources.method
            cause = "" if is_same else "It was scored with other models, channels or classes. "
        elif is_same_file:
            cause = f"{self._found.path} has changed since it was scored. "
        else:
            cause = f"It is of {earlier.path}. If that is another night, give both in one command. "
        return f"{cause}Choose another --out, or add --overwrite, which keeps your corrections."

    def _is_up_to_date(self) -> bool:
        earlier, reviewed = self._updates, self._reviewed
        if self._study.outputs.overwrite or not (earlier and reviewed) or reviewed.edits.changes:
            return False
        return (
            earlier.entry.is_complete
            and earlier.sources.settings == self._sources.settings
            and set(earlier.sources.exports) == set(self._scorer.formats)
            and (earlier.has_report or not self._scorer.reports)
        )

    def write(self, scored: Scored | None) -> str:
        """Writes the results, and returns the end of the line of progress."""
        study, stem, found, sources = self._study, self._stem, self._found, self._sources
        whose = summary.whose(found.path.name, sources.night, found.subject.name, found.row)
        if scored is None:
            assert self._earlier
            is_new = study.relabel(self._earlier, sources, whose)
            return " is scored already" + ("; its row is updated." if is_new else ".")
        reviewed = self._reviewed
        if not reviewed:
            same = corrected.find_same_recording(study, stem, sources.contents, scored.night)
            reviewed = corrected.review_of(study, same) if same else None
        night, corrections = corrected.with_corrections(scored.night, reviewed, stem)
        files, found_summary = self._scorer.files(stem, found, scored._replace(night=night), whose)
        sources = sources.with_stages(night.hypnogram)
        sources = dataclasses.replace(
            sources, corrections=corrections, summary=found_summary, periods=night.lights.periods
        )
        corrected.make_way(study, stem, reviewed.night if reviewed else None)
        leave = corrected.files_to_leave(self._reviewed, night, stem, sources, files)
        updates = self._updates.entry if self._updates else None
        others = corrected.files_outside_record(study, stem)
        study.outputs.write(
            files, vars(sources), stem, updates=updates, leave=leave, outdates=others
        )
        study.earlier.pop(stem, None)  # Its files now belong to the new result.
        if reviewed and not reviewed.night.sources.contents:
            study.remove_unrecorded(reviewed.night.stem)
        return f", from {', '.join(night.channels)}: {stem}{STAGES_CSV}"
