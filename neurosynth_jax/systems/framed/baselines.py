"""Codes of a given size that need no training. Each returns the sound that its code gives."""

import numpy as np
from scipy import fft

from neurosynth_jax.dsp.fourier import frame, overlap_add

_MDCT_HOP = 512


def low_pass(audio: np.ndarray, numbers: int) -> np.ndarray:
    """From the lowest coefficients of the discrete cosine transform."""
    return fft.idct(fft.dct(audio)[:numbers], n=len(audio))


def largest_mdct(audio: np.ndarray, numbers: int, *, hop: int = _MDCT_HOP) -> np.ndarray:
    """From the largest coefficients of the modified DCT, each of which also costs its place."""
    times = np.arange(2 * hop) + 0.5
    window = np.sin(np.pi / 2 * np.sin(np.pi * times / (2 * hop)) ** 2)  # Vorbis's.
    phases = np.pi / hop * np.outer(times + hop / 2, np.arange(hop) + 0.5)
    basis = np.sqrt(2 / hop) * window[:, None] * np.cos(phases)
    padded = np.pad(audio, (hop, hop + -len(audio) % hop))
    coefficients = frame(padded, size=2 * hop, hop=hop) @ basis
    coefficients.flat[np.argsort(-abs(coefficients), axis=None)[numbers // 2 :]] = 0
    return overlap_add(coefficients @ basis.T, hop=hop)[hop : hop + len(audio)].astype(np.float32)
