import librosa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax import UserError, metrics
from neurosynth_jax.metrics import suite
from tests.helpers import tone

RNG = np.random.default_rng(0)
REFERENCE = tone(440) + 0.02 * RNG.normal(size=16_000).astype(np.float32)
ESTIMATE = 0.8 * tone(443) + 0.05 * RNG.normal(size=16_000).astype(np.float32)


def magnitudes(audio, size):
    return np.abs(
        librosa.stft(audio.astype(float), n_fft=size, window="hamming", pad_mode="reflect")
    )


@given(gain=st.floats(0.01, 0.99))
def test_a_wrong_gain_gives_the_known_snr_and_mse(gain):
    assert metrics.snr_db(tone(440), gain * tone(440)) == pytest.approx(
        -20 * np.log10(1 - gain), abs=1e-3
    )
    assert metrics.mse(tone(440), gain * tone(440)) == pytest.approx((1 - gain) ** 2 / 8, rel=1e-3)


def test_lsd_matches_librosa_on_audio_of_several_blocks():
    pair = np.tile(REFERENCE, 20), np.tile(ESTIMATE, 20) * np.linspace(0, 1, 320_000)
    a, b = (
        librosa.amplitude_to_db(magnitudes(x, 1024) / (0.54 * 512), amin=1e-4, top_db=None)
        for x in pair
    )
    assert metrics.lsd_db(*pair) == pytest.approx(np.sqrt(((a - b) ** 2).mean(axis=0)).mean())


def test_multi_stft_mse_matches_librosa_and_scores_silence_at_the_mean_square():
    expected = [
        np.mean((magnitudes(REFERENCE, size) - magnitudes(ESTIMATE, size)) ** 2)
        / np.sum(librosa.filters.get_window("hamming", size) ** 2)
        for size in (400, 800, 1600, 3200)
    ]
    assert metrics.multi_stft_mse(REFERENCE, ESTIMATE) == pytest.approx(np.mean(expected))
    assert metrics.multi_stft_mse(REFERENCE, 0 * REFERENCE) == pytest.approx(0.125, rel=0.02)


@pytest.mark.parametrize("samples", [1, 160, 16_000])
def test_every_metric_is_finite_on_silence_and_short_clips(samples):
    for reference in (np.zeros(samples), np.ones(samples)):
        for estimate in (np.zeros(samples), np.ones(samples)):
            scores = metrics.compare(reference, estimate, sample_rate=16_000, names=suite.CORE)
            assert np.isfinite(list(scores.values())).all()


@pytest.mark.parametrize("estimate", [ESTIMATE[:-1], ESTIMATE[None], ESTIMATE.astype(np.int16)])
def test_a_mismatched_pair_is_refused(estimate):
    with pytest.raises(UserError, match="reference and estimate have"):
        metrics.compare(REFERENCE, estimate, sample_rate=16_000)
