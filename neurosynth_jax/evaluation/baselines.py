"""Codes of a given size that need no training."""

import functools

import numpy as np
from scipy import fft

from neurosynth_jax.dsp.fourier import frame, overlap_add

_MDCT_HOPS = (256, 512, 1024)


def low_pass(audio: np.ndarray, numbers: int) -> np.ndarray:
    """From the lowest coefficients of the discrete cosine transform."""
    return fft.idct(fft.dct(audio)[:numbers], n=len(audio))


def largest_mdct(audio: np.ndarray, numbers: int) -> np.ndarray:
    """From the largest coefficients of the modified discrete cosine transform (MDCT).

    Each costs two numbers, its value and its place. A sound gets the frame size that suits it.
    """
    tries = (_largest_coefficients(audio, numbers // 2, hop) for hop in _MDCT_HOPS)
    return min(tries, key=lambda estimate: float(np.sum((estimate - audio) ** 2)))


def _largest_coefficients(audio: np.ndarray, count: int, hop: int) -> np.ndarray:
    basis = _mdct_basis(hop)
    padded = np.pad(audio, (hop, hop + -len(audio) % hop))
    coefficients = frame(padded, size=2 * hop, hop=hop) @ basis
    coefficients.flat[np.argsort(-abs(coefficients), axis=None)[count:]] = 0
    return overlap_add(coefficients @ basis.T, hop=hop)[hop : hop + len(audio)].astype(np.float32)


@functools.cache
def _mdct_basis(hop: int) -> np.ndarray:
    times = np.arange(2 * hop) + 0.5
    window = np.sin(np.pi / 2 * np.sin(np.pi * times / (2 * hop)) ** 2)  # Vorbis's.
    phases = np.pi / hop * np.outer(times + hop / 2, np.arange(hop) + 0.5)
    return (np.sqrt(2 / hop) * window[:, None] * np.cos(phases)).astype(np.float32)
