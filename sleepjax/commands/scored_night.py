"""A night's prediction as `Stager` hands it over: to pandas, MNE, YASA or a plot."""

import datetime
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.labels import UNSCORED, stage_counts
from sleepjax.inference.prediction import NightPrediction, columns
from sleepjax.io.hypnogram_exports import spans_of


class ScoredNight(NightPrediction):
    """One entry for every 30 s of the recording's span.

    It has `onsets_s`, `stages`, `confidence`, `probabilities` and `classes` by head, `flags`,
    `statistics`, and the `channels`, `models` and `notes` behind them.
    """

    def __repr__(self) -> str:
        counts = stage_counts(self.stages, self.stage_classes)
        listed = ", ".join(f"{name} {n}" for name, n in counts.items())
        what = f"{len(self.onsets_s)} epochs of {', '.join(self.channels)}"
        return "\n".join([f"<ScoredNight: {what}; {listed}>", *self.notes])

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with the columns of `<stem>.stages.csv`."""
        import pandas

        table = pandas.DataFrame(columns(self))
        table.attrs["notes"] = self.notes
        return table

    def to_annotations(self) -> Any:
        """`mne.Annotations`, one for each run of a stage or of epochs with events.

        Their `orig_time` is the recording's start, if that has a date.
        """
        import mne

        spans = (span[:3] for span in spans_of(self.hypnogram))
        start = (
            self._start_moment().replace(tzinfo=datetime.UTC) if self.start and self.date else None
        )
        return mne.Annotations(*zip(*spans, strict=True), orig_time=start)

    def to_yasa(self) -> Any:
        """A `yasa.Hypnogram` with the probabilities and the start. YASA must be installed."""
        import pandas

        if "stage" not in self.probabilities:
            raise SleepjaxError("This model predicts no stages, so there is no hypnogram.")
        try:
            import yasa
        except ImportError as error:
            raise SleepjaxError("to_yasa needs YASA. Install it: pip install yasa") from error
        names = np.array(["WAKE", *map(str.upper, self.stage_classes[1:]), "UNS"])
        # YASA wants each row to sum to one, so an unscorable epoch is surely "UNS".
        known = np.nan_to_num(self.probabilities["stage"]).astype(float)
        chances = pandas.DataFrame(known, columns=names[:-1])
        if (unscored := self.stages == UNSCORED).any():
            chances["UNS"] = unscored.astype(float)
        first = datetime.timedelta(seconds=float(self.onsets_s[0]))
        return yasa.Hypnogram(
            names[self.stages].tolist(),
            n_stages=len(self.stage_classes),
            start=self._start_moment() + first if self.start else None,
            scorer="sleepjax",
            proba=chances,
        )

    def _start_moment(self) -> datetime.datetime:
        """Without a date, it has the one that EDF puts for none."""
        assert self.start
        return datetime.datetime.combine(self.date or datetime.date(1985, 1, 1), self.start)

    def plot(self) -> Any:
        """Draws the hypnogram, the probabilities and the flags. Gives Matplotlib's figure."""
        from sleepjax.report.night_plot import show_night

        return show_night(self)
