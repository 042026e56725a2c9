import dataclasses

import mne
import numpy as np
import pytest
import scipy.signal

from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.core.recording import Channel, Recording
from sleepjax.core.settings import Preprocessing
from sleepjax.datasets.simulator import simulate_night
from sleepjax.signal.channels import Pick
from sleepjax.signal.filters import band_pass
from sleepjax.signal.labels import roles_of
from sleepjax.signal.preprocess import preprocess
from sleepjax.signal.quality import Flag

PLAIN = Preprocessing(100)
NOISE = np.random.default_rng(0).normal(0, 20, 3000 * 40)


def run(*signals, rate_hz=100, unit="uV", label="EEG", **changes):
    channels = tuple(Channel(label, rate_hz, unit, signal.copy) for signal in signals)
    recording = Recording("r", channels, ((0, len(signals[0]) / rate_hz),))
    picks = [Pick(channel, role=role) for channel, role in roles_of(recording).items()]
    found = preprocess(recording, picks, dataclasses.replace(PLAIN, **changes))
    # White noise is rightly taken for an artefact, which is tested elsewhere.
    return dataclasses.replace(found, flags=found.flags & ~np.uint8(Flag.ARTEFACT))


@pytest.mark.parametrize("rate_hz", [50, 128, 199.9, 487.5, 1024])
def test_a_sine_keeps_its_phase_from_any_rate(rate_hz):
    def sine(rate_hz):
        return 500 + 20 * np.sin(2 * np.pi * 7 * np.arange(round(600 * rate_hz)) / rate_hz)

    np.testing.assert_allclose(
        run(sine(rate_hz), rate_hz=rate_hz).signals.ravel()[50:-50], sine(100)[50:-50], atol=0.1
    )


@pytest.mark.parametrize(
    ("unit", "per_uv"), [("uV", 1), ("µV", 1), ("μV", 1), ("mV", 1e-3), ("V", 1e-6)]
)
def test_each_channel_is_converted_by_its_unit(unit, per_uv):
    np.testing.assert_allclose(run(NOISE * per_uv, unit=unit).signals.ravel(), NOISE, rtol=1e-5)


@pytest.mark.parametrize(
    ("unit", "warning"), [("a.u.", "no known unit"), (".V", "no known unit"), ("V", "implausible")]
)
def test_amplitude_rules_are_skipped_where_the_unit_is_in_doubt(unit, warning):
    assert (run(NOISE, limit_uv=10, scaling="zscore").flags == Flag.LARGE).all()
    with pytest.warns(SleepjaxWarning, match=warning):
        assert not run(NOISE, unit=unit, limit_uv=10, scaling="zscore").flags.any()


def test_an_implausible_unit_is_an_error_for_a_model_that_does_not_scale():
    with pytest.raises(SleepjaxError, match=r"(?s)implausible.*--unit"):
        run(NOISE, unit="V")


def test_the_fir_filter_is_mnes():
    theirs = mne.filter.filter_data(NOISE, 100, 0.5, 35, verbose="error")
    np.testing.assert_allclose(band_pass(NOISE, 100, (0.5, 35), "fir"), theirs, atol=0.01)


def test_the_causal_filter_restarts_in_each_epoch_and_decides_what_is_too_large():
    """The reference is the filter's difference equation, on epochs whose offset makes it ring."""
    drifting = NOISE + 150 * np.sin(2 * np.pi * np.arange(len(NOISE)) / 50_000)
    polynomials = scipy.signal.butter(4, (0.01, 0.8), "bandpass")
    theirs = np.array([scipy.signal.lfilter(*polynomials, x) for x in drifting.reshape(40, 3000)])
    too_large = np.abs(theirs).max(axis=1) > 100
    ours = run(drifting, filter="causal", limit_uv=100)
    np.testing.assert_allclose(ours.signals[..., 0], theirs, atol=1e-3)
    np.testing.assert_array_equal(ours.flags == Flag.LARGE, too_large)
    assert 10 < too_large.sum() < 35
    assert not run(drifting, filter="butterworth", limit_uv=100).flags.any()


@pytest.mark.parametrize(("value", "flag"), [(np.nan, Flag.MISSING), (5000, Flag.FLAT)])
def test_a_bad_stretch_is_flagged_and_spoils_no_neighbour(value, flag):
    spoilt = NOISE.copy()
    spoilt[30_000:60_000] = value
    clean, found = (run(x, filter="butterworth", scaling="zscore") for x in (NOISE, spoilt))
    assert found.flags.tolist() == [0] * 10 + [flag] * 10 + [0] * 20
    assert not found.signals[10:20].any()
    np.testing.assert_allclose(found.signals[[8, 21]], clean.signals[[8, 21]], atol=1e-3)
    assert np.abs(found.signals[[9, 20]]).max() < 6


def test_clipping_is_flagged():
    assert (run(NOISE.clip(-30, 30)).flags == Flag.CLIPPED).all()


def test_one_dead_channel_leaves_the_epoch_usable():
    with pytest.warns(SleepjaxWarning, match="throughout"):
        found = run(NOISE, NOISE * 0, scaling="minmax")
    assert found.usable.all() and np.isfinite(found.signals).all()


@pytest.mark.parametrize(("epochs", "gain"), [(30, 0), (15, 100)])
def test_flat_stretches_and_artefacts_do_not_move_the_robust_scale(epochs, gain):
    spoilt = NOISE * np.repeat([gain] * epochs + [1] * (40 - epochs), 3000)
    assert run(spoilt, scaling="robust").signals[-1].std() == pytest.approx(1 / 1.349, rel=0.06)


def test_a_band_that_the_recording_lacks_gives_a_warning():
    with pytest.warns(SleepjaxWarning, match="from 25 to 40 Hz"):
        run(NOISE, rate_hz=50, filter="butterworth")


def test_an_inverted_ecg_is_turned_upright():
    ecg = simulate_night(0, 0.1)[0].channels[3].load()
    options = {"rate_hz": 200, "unit": "mV", "label": "ECG", "upright_ecg": True}
    with pytest.warns(SleepjaxWarning, match="inverted"):
        turned = run(-ecg, **options).signals
    np.testing.assert_allclose(turned, run(ecg, **options).signals, atol=1e-2)
    assert turned.max() > -turned.min()


@pytest.mark.parametrize("design", ["butterworth", "fir", "gentle", "causal"])
def test_days_in_blocks_equal_the_whole(design, monkeypatch):
    eeg = np.repeat(simulate_night(0, 1)[0].channels[0].load(), 2)[: 128 * 3600]
    whole = run(eeg, rate_hz=128, filter=design, scaling="robust").signals
    monkeypatch.setattr("sleepjax.signal.preprocess._WHOLE_EPOCHS", 10)
    monkeypatch.setattr("sleepjax.signal.preprocess._BLOCK_EPOCHS", 25)
    blocks = run(eeg, rate_hz=128, filter=design, scaling="robust").signals
    np.testing.assert_allclose(blocks, whole, atol=1e-3)
