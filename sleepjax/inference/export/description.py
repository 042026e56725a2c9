"""Builds the `model.json` of an exported model, which explains how to score a night with it."""

import dataclasses
from typing import Any

from sleepjax import __version__
from sleepjax.core.files import FORMAT
from sleepjax.core.labels import EPOCH_S
from sleepjax.core.settings import Preprocessing
from sleepjax.inference import scoring, stage_mix
from sleepjax.inference.ensemble import Ensemble
from sleepjax.runtime.predict import OVERLAP
from sleepjax.signal import filters, spectrum
from sleepjax.signal.channels import Input
from sleepjax.signal.labels import role_of_name

_RESAMPLE = "scipy.signal.resample_poly(x - mean, rate_hz, own rate, padtype='edge') + mean"
_FILTERS = {
    "none": [f"Resample: {_RESAMPLE}."],
    "butterworth": [
        f"Resample: {_RESAMPLE}.",
        "Filter: sosfiltfilt(butter(4, band_hz, 'bandpass', fs=rate_hz, output='sos'), x).",
    ],
    "fir": [
        f"Resample: {_RESAMPLE}.",
        "Filter: subtract the mean, pad each end by half of fir_taps with an odd reflection, and "
        "convolve with fir_taps in the mode 'valid'.",
    ],
    "causal": [
        f"Resample: {_RESAMPLE}.",
        "Filter each epoch of 30 s on its own, from zero state: "
        "sosfilt(butter(4, band_hz, 'bandpass', fs=rate_hz, output='sos'), epoch).",
    ],
    "gentle": [
        "Filter at the own rate, or at 100 Hz if that is no more than twice the band's top: "
        "sosfiltfilt(butter(2, band_hz, 'bandpass', output='sos'), x).",
        "Resample: scipy.signal.resample_poly(x, rate_hz, that rate).",
    ],
}
_SCALINGS = {
    "none": "Do not scale.",
    "zscore": "Scale each epoch: (x - mean) / (SD + epsilon_uv), without epsilon_uv if not in µV.",
    "minmax": "Scale each epoch: (x - minimum) / (maximum - minimum).",
    "robust": "Scale: subtract the median of the epochs' medians, and divide by the median of "
    "their interquartile ranges.",
    "quartiles": "Scale: take the quartiles low, middle and high of all samples. Clip to between "
    "40 (low - middle) and 40 (high - middle), subtract middle, and divide by high - low.",
    "spectrum": "Scale: take 20 log10 of "
    "scipy.signal.spectrogram(epoch, 100, 'hamming', 200, 0, 256), "
    "and its mean over all frames less standard_db as excess. With level as the mean excess from 4 "
    "to 20 Hz, each bin's gain is 10 ** -((level + excess) / 80). Interpolate the gains linearly, "
    "and apply them to each epoch's scipy.fft.dct, whose bin k lies at k / 60 Hz.",
}


def _steps(settings: Preprocessing) -> list[str]:
    """Describes the preprocessing as instructions that someone can follow without sleepjax."""
    steps = [
        "For each channel, over the whole night: put voltages in µV, and bridge lost samples by "
        "linear interpolation.",
        *_FILTERS[settings.filter],
        "Cut into epochs. One that is half lost or flat in every channel is not valid. Where a "
        "channel is so, it is left out of the scaling, and set to zero at the end.",
    ]
    if settings.upright_ecg:
        steps.append("Negate an ECG whose R peaks point down.")
    steps.append(_SCALINGS[settings.scaling])
    if settings.skip_artefacts:
        steps.append("Leave epochs of noise, hum or drift out of what the scaling measures.")
    if settings.clip:
        steps.append("Clip to between -clip and clip.")
    if settings.beat_intervals:
        steps.append(
            "Add a last channel: the log of the intervals between heartbeats (SleepECG's detector; "
            "0.3 to 2 s, and within 0.35 of the median of 11), less its median over the night, "
            "interpolated linearly at every sample."
        )
    return steps


def _preprocessing(settings: Preprocessing) -> dict[str, Any]:
    """Returns the "preprocessing" section of `model.json`: settings, instructions and constants."""
    section = dataclasses.asdict(settings) | {"epoch_s": EPOCH_S, "steps": _steps(settings)}
    del section["limit_uv"]  # It applies only to training.
    if settings.filter == "fir":
        section["fir_taps"] = filters.fir_taps(settings.rate_hz, settings.band_hz).tolist()
    if settings.scaling == "spectrum":
        section["standard_db"] = spectrum.MEAN_DB.tolist()
    if settings.filter in ("butterworth", "fir", "causal"):
        # Below this rate, sleepjax fills the missing frequencies, which the steps do not describe.
        section["least_eeg_rate_hz"] = 2 * settings.band_hz[1]
    return section


def _mix_correction() -> dict[str, Any]:
    """Returns the section of an exported `model.json` on correcting for stage proportions.

    The section explains how to correct the normalisation of a recording's spectrum for the
    predicted proportions of its sleep stages. It contains the constants and the steps.
    """
    return {
        "stage_offsets_db": spectrum.STAGE_OFFSETS_DB.tolist(),
        "steps": "A row of stage_offsets_db has a frequency in Hz and an offset for each stage. "
        "Score the recording, and weight the offsets by the mean probabilities of its stages. "
        "Interpolate that sum linearly, subtract it from excess, and scale and score again. Stop "
        f"after {stage_mix.MOST_PASSES} passes, or once no gain would change by "
        f"{stage_mix.LEAST_CHANGE_DB} dB. Without this, REM in a nap is often taken for wake.",
    }


def describe(ensemble: Ensemble, channels: str) -> dict[str, Any]:
    """Returns the contents of `model.json` for an exported model.

    If the model can read any channels, the comma-separated `channels` become its fixed inputs. The
    default is one EEG.
    """
    card, sequence = ensemble.card, ensemble.network.sequence
    names = [name.strip() for name in (channels or "eeg").split(",")]
    inputs = card.inputs or tuple(Input(role_of_name(name), name) for name in names)
    # Several folds are calibrated inside the program.
    temperatures = card.temperatures if len(ensemble.models) == 1 else {}
    return {
        "format": FORMAT,
        "sleepjax": __version__,
        "model": ensemble.name,
        "shapes": {
            "signals": ["batch", sequence, *card.signal.shape(len(inputs))],
            "valid": ["batch", sequence],
        },
        "sequence": sequence,
        "window_step": max(sequence // OVERLAP, 1),
        "channels": [dataclasses.asdict(given) for given in inputs],
        "preprocessing": _preprocessing(card.signal),
        **({"mix_correction": _mix_correction()} if card.corrects_for_mix else {}),
        "classes": card.classes,
        "temperatures": {head: temperatures.get(head, 1.0) for head in card.classes},
        "outputs": "Logits by head, as [batch, sequence, classes]. Start a window every "
        "window_step epochs, and one at the night's end. Average each epoch's softmax over its "
        "windows, raise it to the power 1 / temperature, and normalise it.",
        "notes": scoring.notes_of([ensemble]),
    }
