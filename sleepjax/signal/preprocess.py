"""Turns a recording into the epochs that a model reads. Training and scoring both use this code.

Each channel is loaded, checked and repaired, resampled, filtered, cut into epochs and scaled.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sleepjax.core.errors import SleepjaxError, check_choice, plural, raise_if_strict, warn
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.recording import Recording, microvolts_per
from sleepjax.core.settings import Preprocessing
from sleepjax.signal import beats, filters, loading, quality, scaling
from sleepjax.signal.artefacts import find_artefacts
from sleepjax.signal.channels import Pick
from sleepjax.signal.damage import epochwise, examination, plausibility, rate
from sleepjax.signal.labels import roles_of
from sleepjax.signal.quality import UNUSABLE, Flag
from sleepjax.signal.scaling import sample_epochs

_WHOLE_EPOCHS, _BLOCK_EPOCHS = 2880, 720
_MARGIN_EPOCHS = 10  # The overlap of blocks, which is far longer than any filter's response.
_HEART_RATE_S = 600
_PLAUSIBLE_UV = (0.5, 2000)  # The range for the standard deviation of an EEG's median epoch.
GIVE_UNIT = "Give the true unit with --unit (in a config: data.unit)"


@dataclasses.dataclass(frozen=True)
class Epochs:
    """The preprocessed 30-second epochs of one recording, ready for a model.

    Attributes:
        signals: [epochs, samples, channels], zero where a channel is unusable.
        flags: The bits of `Flag` for each epoch.
        onsets_s: The start of each epoch.
        notes: Descriptions of the damage that was repaired or left out, as in the warnings.
    """

    signals: np.ndarray
    flags: np.ndarray
    onsets_s: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def usable(self) -> np.ndarray:
        return (self.flags & UNUSABLE) == 0


def preprocess(
    recording: Recording,
    picks: Sequence[Pick],
    settings: Preprocessing,
    offset_s: float = 0,
    unit: str = "",
) -> Epochs:
    """Repairs, filters and scales the chosen channels of a recording, and cuts them into epochs.

    Args:
        recording: The recording.
        picks: The channels that the model reads.
        settings: The sampling rate, filter and scaling that the model needs.
        offset_s: The start of the first epoch.
        unit: Overrides the unit of EEG, EOG and ECG, unless it is empty.

    Returns:
        Every whole 30-second epoch from `offset_s` to the end of the recording.
    """
    count = int((recording.duration_s - offset_s + 1e-3) // EPOCH_S)
    if count < 1:
        raise SleepjaxError(
            f"{recording.name} lasts {recording.duration_s:g} s, less than one epoch of 30 s. "
            "Export the whole recording."
        )
    if unit and microvolts_per(unit) is None:
        check_choice("The unit", unit, ("uV", "mV", "V", "a.u."))
    signals = np.empty((count, *settings.shape(len(picks))), np.float32)
    flags = np.empty((len(picks), count), np.uint8)
    notes: list[str] = []
    for i, pick in enumerate(picks):
        epochs = signals[..., i]
        flags[i], damage = _preprocess_channel(recording, pick, settings, offset_s, unit, epochs)
        notes += damage
    if settings.beat_intervals:
        signals[..., -1] = _beat_intervals(recording, picks, offset_s, count, settings.samples)
    onsets_s = offset_s + EPOCH_S * np.arange(count)
    return Epochs(signals, quality.combine(flags), onsets_s, tuple(notes))


def heart_channel(picks: Sequence[Pick]) -> Pick:
    """Returns the channel in `picks` that is best for detecting heartbeats.

    An ECG is preferred, and then a pulse wave (PPG). Without either, the first channel is returned.
    """
    return min(picks, key=lambda pick: (pick.role != "ecg", pick.role != "ppg"))


def _beat_intervals(
    recording: Recording, picks: Sequence[Pick], offset_s: float, count: int, samples: int
) -> np.ndarray:
    """Returns the log heartbeat intervals of a recording as an input channel, [count, samples]."""
    pick = heart_channel(picks)
    where, rate_hz = f"{recording.name}: {pick.label}", pick.channel.rate_hz
    beats.check_rate(rate_hz, where)
    signal = loading.load_as_recorded(recording, pick)[0][round(offset_s * rate_hz) :]
    bad = quality.assess(signal, rate_hz, count)[1]
    if bad.all():
        return np.zeros((count, samples), np.float32)
    return beats.log_intervals(beats.find_valid_beats(signal, bad, rate_hz), count, samples, where)


def _preprocess_channel(
    recording: Recording,
    pick: Pick,
    settings: Preprocessing,
    offset_s: float,
    unit: str,
    epochs: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """Preprocesses one channel, and writes the result into `epochs`, shaped [epochs, samples].

    Returns:
        The `Flag` bits of each epoch, and a description of each kind of damage that was found.
    """
    where, rate_hz = f"{recording.name}: {pick.label}", pick.channel.rate_hz
    check_sampling_rate(where, pick)
    found, in_microvolts = loading.examine_pick(recording, pick, unit, len(epochs), offset_s)
    samples, flags = found.samples, found.flags
    notes = [f"{pick.label} {each.describe(each.stretches(offset_s))}" for each in found.findings]
    del found  # This frees the mask of bad samples, which is as long as the signal.
    for note in notes:
        warn(f"{recording.name}: {note}")
    good = (flags & UNUSABLE) == 0
    spans_s = [span for channel in pick.channels for span in recording.bad_spans(channel.label)]
    marked = good & quality.marked_bad(spans_s, offset_s, len(epochs))
    flags[marked] |= np.uint8(Flag.MARKED_BAD)
    typical = good & ~marked if (good & ~marked).any() else good
    if not good.any():
        if not notes:
            warn(f"{where} is flat or missing throughout.")
        epochs[:] = 0
        return flags, notes
    if pick.role == "eeg" and rate.is_checked(rate_hz):
        _check_rate(recording, where, rate.spectra_db(samples, rate_hz, good), rate_hz)
    _warn_of_faults(where, recording, flags)
    warn_of_low_rate(where, pick, settings)
    _filter_into(epochs, samples, pick, settings)

    if pick.role in examination.ROLES:
        artefacts = find_artefacts(samples, rate_hz, good, settings.top_hz)
        flags[artefacts] |= np.uint8(Flag.ARTEFACT)
        if settings.skip_artefacts and (typical & ~artefacts).any():
            typical = typical & ~artefacts
        if in_microvolts:
            deviations = sample_epochs(epochs, typical).std(axis=1, dtype=np.float64)
            in_microvolts = _check_amplitude(where, deviations, settings)
        else:
            warn_of_unknown_unit(where, settings)
    may_be_inverted = settings.upright_ecg and pick.role == "ecg"
    if may_be_inverted and beats.points_down(sample_epochs(epochs, good), reach=5):
        warn(f"{where} looks inverted, and is turned upright.")
        epochs *= -1
    if settings.limit_uv and in_microvolts:
        peaks = np.maximum(epochs.max(axis=1), -epochs.min(axis=1))
        flags[good & (peaks > settings.limit_uv)] |= np.uint8(Flag.LARGE)
    measures = scaling.measure(sample_epochs(epochs, typical), settings.scaling)
    scaling.scale_and_clip(epochs, measures, settings, in_microvolts)
    epochs[~good] = 0
    return flags, notes


def _check_rate(recording: Recording, where: str, spectra: np.ndarray, rate_hz: float) -> None:
    """Raises `WrongRateError` if the spectra of an EEG contradict its stated sampling rate.

    Inside `collect_strict_errors`, the message is recorded instead.
    """
    if wrong := rate.judge(spectra, rate_hz, lambda: _heart_bpm(recording)):
        try:
            raise_if_strict(f"{where} {wrong}.\n{wrong.fix}")
        except SleepjaxError as error:
            raise rate.WrongRateError(str(error), wrong) from None


def _heart_bpm(recording: Recording) -> float:
    """Returns the heart rate in the middle of the recording's first ECG, or NaN if it has none."""
    ecg = next((channel for channel, role in roles_of(recording).items() if role == "ecg"), None)
    if ecg is None:
        return np.nan
    samples, size = ecg.load(), round(_HEART_RATE_S * ecg.rate_hz)
    middle = samples[max(0, len(samples) - size) // 2 :][:size]
    beats_s = beats.find_valid_beats(middle, ~np.isfinite(middle), ecg.rate_hz)
    return float(60 / np.median(np.diff(beats_s))) if len(beats_s) > 1 else np.nan


def _filter_into(
    epochs: np.ndarray, samples: np.ndarray, pick: Pick, settings: Preprocessing
) -> None:
    """Resamples and filters a channel, and writes the result into `epochs`, [epochs, samples].

    A recording of up to a day is filtered at once. A longer one is filtered in overlapping blocks,
    to save memory.
    """
    rate_hz, count = pick.channel.rate_hz, len(epochs)
    block = count if count <= _WHOLE_EPOCHS else _BLOCK_EPOCHS
    for first in range(0, count, block):
        target, margin = epochs[first : first + block], min(first, _MARGIN_EPOCHS)
        wider = epochwise.span(first - margin, first + block + _MARGIN_EPOCHS, rate_hz)
        length = (margin + len(target)) * settings.samples
        filtered = filtered_stretch(samples[wider], pick, settings, length)
        target[:] = filtered[margin * settings.samples : length].reshape(target.shape)


def filtered_stretch(
    samples: np.ndarray, pick: Pick, settings: Preprocessing, length: int
) -> np.ndarray:
    """Resamples and band-pass filters a stretch of one channel, as `settings` specify.

    The stretch must begin at the start of an epoch. If the result would have fewer than `length`
    samples, its last sample is repeated.
    """
    rate_hz = pick.channel.rate_hz
    if settings.filter == "gentle":
        samples = filters.gentle(samples, rate_hz, settings.rate_hz, settings.band_hz)
    else:
        samples = filters.resample(samples, rate_hz, settings.rate_hz)
    samples = np.pad(samples, (0, max(0, length - len(samples))), "edge")
    if settings.filter in ("none", "gentle"):
        return samples
    if pick.role == "eeg" and 25 <= rate_hz / 2 < settings.band_hz[1]:
        # The recorder's anti-aliasing filter already weakens the signal just below half the rate.
        samples = filters.extend_band(samples, settings.rate_hz, 0.45 * rate_hz)
    if settings.filter == "causal":
        return filters.causal_by_epoch(samples, settings.rate_hz, settings.band_hz)
    return filters.band_pass(samples, settings.rate_hz, settings.band_hz, settings.filter)


def role_mismatches(
    epochs: Epochs, picks: Sequence[Pick], roles: Sequence[str | None], rate_hz: float
) -> list[str]:
    """Returns a warning text for each channel that does not look like the expected kind of signal.

    Args:
        epochs: The preprocessed recording.
        picks: The channels of `epochs`.
        roles: The kind of signal that the model expects in each channel, such as "eeg".
        rate_hz: The sampling rate of `epochs`.
    """
    notes = []
    for i, (pick, role) in enumerate(zip(picks, roles, strict=True)):
        # An epoch is zero where this channel is unusable, so its first few samples show that.
        usable = epochs.usable & epochs.signals[:, :8, i].any(axis=1)
        if fault := plausibility.describe_mismatch(role, epochs.signals[..., i], usable, rate_hz):
            notes.append(f"{pick.label} {fault}")
    return notes


def _warn_of_faults(where: str, recording: Recording, flags: np.ndarray) -> None:
    if flat := np.count_nonzero(flags & Flag.FLAT):
        warn(f"{where} is flat in {flat} of {len(flags)} epochs, which are masked.")
    lost = int(np.count_nonzero(flags & (Flag.MISSING | Flag.PARTIAL)))
    if lost and not recording.gaps:
        warn(
            f"{where} has lost samples (NaN, or zeros on an offset) in {plural(lost, 'epoch')}. "
            "They are interpolated, and epochs that lack half of their samples are masked."
        )


def check_sampling_rate(where: str, pick: Pick) -> None:
    """Raises an error if the channel named `where` has less than one sample per epoch."""
    if pick.channel.rate_hz < 1 / EPOCH_S:
        raise SleepjaxError(f"{where} has less than one sample per epoch. Name another channel.")


def warn_of_low_rate(where: str, pick: Pick, settings: Preprocessing) -> None:
    """Warns if the channel named `where` is sampled too slowly for the model's frequency band."""
    top_hz = pick.channel.rate_hz / 2
    if settings.filter != "none" and top_hz < settings.band_hz[1]:
        warn(
            f"{where} is sampled at {pick.channel.rate_hz:g} Hz, so it lacks the band from "
            f"{top_hz:g} to {settings.band_hz[1]:g} Hz that the model reads. Scores are less sure."
        )


def warn_of_unknown_unit(where: str, settings: Preprocessing) -> None:
    """Warns that the channel named `where` has no known unit, if preprocessing depends on it."""
    if settings.limit_uv or settings.epsilon_uv or settings.scaling == "none":
        warn(f"{where} has no known unit, so amplitude rules are skipped. {GIVE_UNIT}.")


def implausible_amplitude(deviations_uv: np.ndarray) -> str:
    """Returns a description of the fault if an EEG's amplitude is implausible in µV, or else "".

    Args:
        deviations_uv: The standard deviation of each epoch.
    """
    typical_uv = float(np.median(deviations_uv))
    if _PLAUSIBLE_UV[0] <= typical_uv <= _PLAUSIBLE_UV[1]:
        return ""
    return f"has a standard deviation of {typical_uv:.3g} µV, which is implausible for its unit"


def _check_amplitude(where: str, deviations_uv: np.ndarray, settings: Preprocessing) -> bool:
    """Returns whether a channel's amplitude is plausible in µV, and warns if it is not.

    For a model that does not scale its input, an implausible amplitude is an error.
    """
    if fault := implausible_amplitude(deviations_uv):
        warn(f"{where} {fault}. {GIVE_UNIT}.")
        if settings.scaling == "none":
            raise_if_strict(
                f"{where} has an implausible amplitude for its unit, and this model does not scale "
                f"its input.\n{GIVE_UNIT}, or a.u. to use the numbers as they are."
            )
    return not fault
