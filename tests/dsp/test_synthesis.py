import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from neurosynth_jax.dsp import convolution, noise, oscillators
from neurosynth_jax.instrument.effects import add_reverb
from tests.helpers import snr_db

STATIC = ("sample_rate", "hop")
harmonic = jax.jit(oscillators.harmonic_synth_step, static_argnames=STATIC)
bank = jax.jit(oscillators.oscillator_bank_step, static_argnames=STATIC)
filtered = jax.jit(noise.filtered_noise_step)


def reference_bank(frequency_hz, amplitudes, rate, hop):
    """Sample by sample in float64, from silence at 0 Hz."""
    frames = np.arange(len(frequency_hz) * hop) / hop
    index, share = frames.astype(int), (frames % 1)[:, None]
    f, a = (np.pad(x.astype(float), ((1, 0), (0, 0))) for x in (frequency_hz, amplitudes))
    hz = f[index] + (f[index + 1] - f[index]) * share
    phase = scipy.integrate.cumulative_trapezoid(hz / rate, axis=0, initial=0)
    level = a[index] + (a[index + 1] - a[index]) * np.sin(np.pi / 2 * share) ** 2
    return np.sum(level * (hz < rate / 2) * np.sin(2 * np.pi * phase), axis=1)


@settings(max_examples=10)
@given(seed=st.integers(0, 99), shape=st.sampled_from([(16_000, 64), (48_000, 512)]))
def test_both_synthesisers_match_a_plain_sum_of_sines(seed, shape):
    rate, hop = shape
    rng = np.random.default_rng(seed)
    f0_hz, amplitudes = np.float32(rng.uniform(50, 3000, 90)), np.float32(rng.random((90, 7)))
    partials = f0_hz[:, None] * np.float32(np.arange(1, 8))
    expected = reference_bank(partials, amplitudes, rate, hop)
    options = {"sample_rate": rate, "hop": hop}
    ours = harmonic(oscillators.harmonic_synth_init(7), f0_hz, amplitudes, **options)[1]
    assert snr_db(expected, np.asarray(ours)) > 55
    ours = bank(oscillators.oscillator_bank_init(7), partials, amplitudes, **options)[1]
    assert snr_db(expected, np.asarray(ours)) > 55


def test_a_partial_above_nyquist_is_silent():
    options = {"sample_rate": 8000, "hop": 32}
    for hz, sounds in ((3990.0, True), (4010.0, False)):
        _, audio = bank(
            oscillators.oscillator_bank_init(1), np.full((9, 1), hz), np.ones((9, 1)), **options
        )
        assert bool(np.abs(audio[32:]).max() > 0) == sounds


def test_a_tone_is_as_pure_and_in_tune_after_30_minutes():
    hz, state = 440.0, oscillators.harmonic_synth_init(18)
    controls = np.full(2500, hz, np.float32), np.tile(0.3 / np.arange(1, 19), (2500, 1))
    window = scipy.signal.get_window("hann", 16_000)  # Bins of 1 Hz; a steady sine fills three.
    for block in range(180):
        state, audio = harmonic(state, *controls, sample_rate=16_000, hop=64)
        if block == 0:
            first = np.abs(np.fft.rfft(window * np.asarray(audio[-16_000:])))
    seconds = np.fft.rfft(window * np.asarray(audio[-32_000:]).reshape(2, -1))
    drift_hz = np.angle(seconds[1, 440] / seconds[0, 440]) / (2 * np.pi)
    assert abs(1200 * np.log2(1 + drift_hz / hz)) < 0.1
    last = np.abs(seconds[1])
    rest = np.delete(last, np.add.outer(np.arange(440, 8000, 440), [-1, 0, 1]))
    assert 10 * np.log10(np.sum(rest**2) / last[440] ** 2) < -80
    np.testing.assert_allclose(last, first, atol=1e-4 * last[440])


def test_the_gradient_in_pitch_matches_a_finite_difference():
    def total(hz):
        f0_hz, state = jnp.full(4, hz), oscillators.harmonic_synth_init(2)
        return harmonic(state, f0_hz, jnp.ones((4, 2)), sample_rate=8000, hop=16)[1].sum()

    assert float(jax.grad(total)(300.0)) == pytest.approx(
        float(total(300.5) - total(299.5)), rel=0.01
    )


@pytest.mark.parametrize(("bands", "hop"), [(65, 64), (16, 48), (65, 512), (33, 7)])
def test_filtered_noise_matches_scipy_in_any_blocks_and_has_its_stated_power(bands, hop):
    rng = np.random.default_rng(0)
    frames = 30_000 // hop
    magnitudes, white = rng.random((frames, bands)), rng.uniform(-1, 1, (frames, hop))
    expected = np.zeros((frames + 1) * hop + 2 * bands)
    for frame in range(frames):
        taps = np.fft.fftshift(np.fft.irfft(magnitudes[frame]))
        part = np.convolve(white[frame], taps * scipy.signal.get_window("hann", len(taps)))
        expected[frame * hop :][: len(part)] += part
    tail, blocks = noise.filtered_noise_init(bands=bands, hop=hop), []
    for start, end in itertools.pairwise([0, 1, frames]):
        tail, audio = filtered(tail, magnitudes[start:end], white[start:end])
        blocks.append(audio)
    np.testing.assert_allclose(np.hstack(blocks), expected[: frames * hop], atol=1e-5)
    power = float(noise.noise_power(jnp.asarray(magnitudes)).mean())
    assert np.mean(np.hstack(blocks) ** 2) == pytest.approx(power, rel=0.05)


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 140_000), max_size=4))
def test_convolution_in_blocks_matches_scipy(cuts):
    audio, response = np.split(np.float32(np.random.default_rng(0).normal(size=149_000)), [140_000])
    ours = np.hstack(list(convolution.convolve_blocks(np.split(audio, sorted(cuts)), response)))
    assert snr_db(scipy.signal.fftconvolve(audio, response)[: len(audio)], ours) > 90


@pytest.mark.parametrize("rate", [8000, 48_000])
def test_the_stock_reverb_keeps_the_energy_and_dies_away(rate):
    click = np.eye(1, 2 * rate, dtype=np.float32)[0]
    audio = np.hstack(list(add_reverb([click], 0.3, sample_rate=rate)))
    assert audio[0] ** 2 == pytest.approx(0.7, abs=1e-3)
    assert np.sum(audio**2) == pytest.approx(1, abs=0.01)
    early, late = (np.sum(audio[round(s * rate) :][: rate // 10] ** 2) for s in (0.1, 1.1))
    assert -50 < 10 * np.log10(late / early) < -25
