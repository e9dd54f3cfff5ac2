"""Distances between magnitude spectra. Window sizes are in samples, at any rate."""

import math

import numpy as np

from neurosynth_jax.dsp.fourier import hamming, hann, level_blocks_db, magnitude_blocks
from neurosynth_jax.dsp.mel import mel_filters
from neurosynth_jax.metrics.waveform import mean_over_channels

_STFT_SIZES = (400, 800, 1600, 3200)  # Zuiderveld et al. (2021), section 6.
_MEL_SCALES = (0.008, 16), (0.032, 64), (0.128, 128)  # A window in seconds, and its bands.
_DISTANCES = ("mse", "wasserstein_hz", "excess", "deficit")
_MOST_DFT_SAMPLES = 2**20
_TINY_MAGNITUDE = 1e-12


@mean_over_channels
def lsd_db(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Log-spectral distance: the RMS over bins of the difference in dB, averaged over frames.

    Hamming 1024, hop 256, floored 80 dB below a full-scale sine.
    """
    ours, theirs = (
        level_blocks_db(x, size=1024, hop=256, floor_db=-80) for x in (reference, estimate)
    )
    per_frame = [np.sqrt(np.mean((a - b) ** 2, axis=1)) for a, b in zip(ours, theirs, strict=True)]
    return float(np.concatenate(per_frame).mean())


@mean_over_channels
def mel_distance_db(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float:
    """The mean absolute difference of the levels in mel bands, over three sizes of window.

    Each level has a floor 80 dB under the reference's highest, so the gain of both does not count.
    """
    distances = []
    for seconds, bands in _MEL_SCALES:
        size = 2 * round(seconds * sample_rate / 2)
        filters = mel_filters(sample_rate=sample_rate, size=size, bands=min(bands, size // 12 + 1))
        ours, theirs = (
            np.vstack(
                [
                    np.float32(x**2 @ filters)
                    for x in magnitude_blocks(x, window=hann(size), hop=size // 4, reflect=False)
                ]
            )
            for x in (estimate, reference)
        )
        floor = 1e-8 * theirs.max() + 1e-20
        distances.append(np.mean(abs(10 * np.log10((ours + floor) / (theirs + floor)))))
    return float(np.mean(distances))


def multi_stft_mse(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Mean squared difference of STFT magnitudes, averaged over four Hamming windows.

    The hop is a quarter of the window. Windows have unit energy, so that silence scores about
    the reference's mean square; the paper's own scaling is not published.
    """
    return multi_stft_distances(reference, estimate, sample_rate=1)["multi_stft_mse"]


@mean_over_channels
def multi_stft_distances(
    reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int
) -> dict[str, float]:
    """`_distances` averaged over frames, then over the windows of `multi_stft_mse`."""
    per_size = []
    for size in _STFT_SIZES:
        window = hamming(size) / np.linalg.norm(hamming(size))
        blocks = (magnitude_blocks(x, window=window, hop=size // 4) for x in (reference, estimate))
        per_frame = [_distances(a, b, sample_rate / size) for a, b in zip(*blocks, strict=True)]
        per_size.append(np.concatenate(per_frame).mean(axis=0))
    means = np.mean(per_size, axis=0)
    return {f"multi_stft_{name}": float(v) for name, v in zip(_DISTANCES, means, strict=True)}


@mean_over_channels
def dft_distances(
    reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int
) -> dict[str, float]:
    """`_distances` of the unitary DFT, and the mean squared difference of its phases in radians.

    Audio of over 2²⁰ samples is transformed in equal parts, to bound the memory.
    """
    count = math.ceil(len(reference) / _MOST_DFT_SAMPLES)
    rows = []
    for pair in zip(np.array_split(reference, count), np.array_split(estimate, count), strict=True):
        a, b = (np.fft.rfft(x.astype(np.float64), norm="ortho") for x in pair)
        wrapped = (np.angle(a) - np.angle(b) + np.pi) % (2 * np.pi) - np.pi
        distances = _distances(np.abs(a)[None], np.abs(b)[None], sample_rate / len(pair[0]))
        rows.append([*distances[0], np.mean(wrapped**2)])
    names = (*_DISTANCES, "phase_mse")
    return {f"dft_{name}": float(v) for name, v in zip(names, np.mean(rows, axis=0), strict=True)}


def _distances(reference: np.ndarray, estimate: np.ndarray, bin_hz: float) -> np.ndarray:
    """[frames, bins] magnitudes to [frames, 4], in the order of `_DISTANCES`.

    Excess and deficit are the positive and negative parts of the difference. The Wasserstein
    distance is between the spectra as distributions over frequency, where silence is uniform.
    """
    difference = estimate - reference
    a, b = (np.cumsum(x + _TINY_MAGNITUDE, axis=1) for x in (reference, estimate))
    columns = (
        np.mean(difference**2, axis=1),
        bin_hz * np.sum(np.abs(a / a[:, -1:] - b / b[:, -1:]), axis=1),
        np.mean(np.maximum(difference, 0), axis=1),
        np.mean(np.maximum(-difference, 0), axis=1),
    )
    return np.stack(columns, axis=1)
