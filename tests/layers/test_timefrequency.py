import numpy as np
import pytest
from scipy import signal

from sleepjax.layers import morlet_cwt, stft, synchrosqueeze
from sleepjax.layers.timefrequency import power_spectrogram

X = np.random.default_rng(0).standard_normal(3000, np.float32)


@pytest.mark.usefixtures("every_tuning")
def test_the_cwt_equals_a_circular_convolution_with_the_wavelet():
    ours, lags_s = np.asarray(morlet_cwt(X, 100)), ((np.arange(3000) + 1500) % 3000 - 1500) / 100
    shifted = X[(np.arange(0, 3000, 37)[:, None] - np.arange(3000)) % 3000]
    for row in range(3, 30):
        scale_s = 0.02 * 2 ** (row / 4)
        wavelet = (
            np.pi**-0.25
            * np.sqrt(0.01 / scale_s)
            * np.exp(6j * lags_s / scale_s - (lags_s / scale_s) ** 2 / 2)
        )
        np.testing.assert_allclose(ours[row, ::37], shifted @ wavelet, atol=1e-4)


@pytest.mark.parametrize("row", [4, 12, 25])
def test_a_sine_peaks_in_its_row(row):
    sine = np.sin(2 * np.pi * 48.40 / 2 ** (row / 4) * np.arange(3000) / 100)
    assert np.abs(morlet_cwt(sine, 100)).mean(-1).argmax() == row


def test_the_stft_and_the_sst_agree_with_ssqueezepy():
    ssq_stft = pytest.importorskip("ssqueezepy").ssq_stft

    x = X[:512] + np.sin(np.arange(512, dtype=np.float32) ** 2 / 900)
    squeezed, plain, *_ = ssq_stft(x)
    np.testing.assert_allclose(stft(x, 512), plain, atol=1e-4)
    # A frequency that lies between two rows may be rounded either way.
    assert np.mean(np.abs(synchrosqueeze(x, 512) - squeezed) > 1e-5) < 1e-3
    assert np.mean(np.abs(squeezed) > 1e-5) > 0.3


def test_the_spectrogram_equals_framed_ffts():
    window = signal.get_window("cosine", 200, fftbins=False) ** 2
    frames = np.lib.stride_tricks.sliding_window_view(X, 200)[::100]
    np.testing.assert_allclose(
        power_spectrogram(X, 100, 70),
        np.abs(np.fft.rfft(frames * window))[:, 1:71] ** 2 / 100,
        atol=1e-4,
    )
