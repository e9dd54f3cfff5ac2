"""The mel scale, in Slaney's form, which is librosa's default."""

import functools

import jax
import numpy as np

from neurosynth_jax.dsp.arrays import check_rate
from neurosynth_jax.dsp.fourier import power, stft
from neurosynth_jax.errors import UserError, check_count

_KNEE_HZ, _KNEE_MEL = 1000, 15  # The scale is linear below, and logarithmic above.
_LOG_STEP = np.log(6.4) / 27
_INVERSION_STEPS = 8


def mel_spectrogram(
    audio: jax.Array, *, sample_rate: int, size: int, hop: int, bands: int
) -> jax.Array:
    """The power of `stft` in mel bands from 0 Hz to Nyquist, as librosa computes it.

    Args:
        audio: [samples].
        sample_rate: In Hz.
        size, hop: Those of `stft`.
        bands: Triangles of unit area on Slaney's (1998) mel scale. Each must hold a bin.

    Returns:
        [frames, bands], as power rather than decibels.

    >>> dsp.mel_spectrogram(jnp.ones(1600), sample_rate=16_000, size=512, hop=160, bands=64).shape
    (11, 64)
    """
    check_rate(sample_rate)
    check_count("bands", bands)
    spectrum = stft(audio, size=size, hop=hop)
    filters = mel_filters(bands=bands, size=size, sample_rate=sample_rate)
    if empty := np.sum(~filters.any(axis=0)):
        raise UserError(
            f"bands is {bands}, of which {empty} would hold no bin at size {size} and "
            f"{sample_rate} Hz: use fewer bands or a larger size"
        )
    return power(spectrum) @ filters


@functools.cache
def mel_filters(*, bands: int, size: int, sample_rate: int) -> np.ndarray:
    """[bins, bands]: triangles of unit area from 0 Hz to Nyquist, for an FFT of `size`."""
    top = _KNEE_MEL + np.log(sample_rate / 2 / _KNEE_HZ) / _LOG_STEP
    mels = np.linspace(0, top if top > _KNEE_MEL else _KNEE_MEL * sample_rate / 2000, bands + 2)
    edges = _KNEE_HZ * np.where(
        mels < _KNEE_MEL, mels / _KNEE_MEL, np.exp(_LOG_STEP * (mels - _KNEE_MEL))
    )
    low, centre, high = edges[:-2], edges[1:-1], edges[2:]
    hz = np.fft.rfftfreq(size, 1 / sample_rate)[:, None]
    triangles = np.minimum((hz - low) / (centre - low), (high - hz) / (high - centre))
    return (np.maximum(triangles, 0) * 2 / (high - low)).astype(np.float32)


def invert_mel(mel: jax.Array, guess: jax.Array, filters: np.ndarray) -> jax.Array:
    """Magnitudes [frames, bins] that have this mel, and the fine structure of `guess`.

    The updates multiply (Lee and Seung, 2001), so no magnitude turns negative.
    """
    shares = (filters / np.maximum(filters.sum(axis=1, keepdims=True), 1e-12)).T
    for _ in range(_INVERSION_STEPS):
        guess = guess * ((mel / (guess @ filters + 1e-20)) @ shares)
    return guess


@functools.cache
def auditory_bands(bands: int, bins: int) -> np.ndarray:
    """[bands, bins]: triangles that sum to 1, evenly spaced on the ear's ERB scale at 48 kHz.

    Where bins are too wide for that, each band gets one.
    """
    erbs = np.log1p(0.00437 * np.linspace(0, 24_000, bins))
    even = np.interp(np.linspace(0, erbs[-1], bands), erbs, np.arange(bins))
    centres = np.maximum(even, np.arange(bands))
    return np.array([np.interp(np.arange(bins), centres, row) for row in np.eye(bands)], np.float32)


def band_means(powers: jax.Array, bands: int) -> jax.Array:
    """[..., bins] to [..., bands], in `auditory_bands`."""
    triangles = auditory_bands(bands, powers.shape[-1])
    return powers @ (triangles / triangles.sum(axis=1, keepdims=True)).T
