"""The circular Gabor transform with a Gaussian window, for which PGHI's relations are exact.

As in the Sound Model Factory, the window is twice as long as the FFT. Frame k is centred on
sample k·HOP, and its phase is measured there.
"""

import functools

import numpy as np

from neurosynth_jax.dsp.fourier import frame, overlap_add
from neurosynth_jax.dsp.pghi import pghi

SIZE, HOP = 512, 128
BINS = SIZE // 2 + 1
SPREAD = SIZE * HOP  # The λ of exp(−πn²/λ), which makes a bin as wide as a frame.
RANGE = 50.0  # An image's dynamic range in 10·log₁₀ of magnitude, which is 100 dB.
_TAPS = 4 * SIZE  # The dual window is longer than the window.
_OFFSETS = np.arange(_TAPS) - _TAPS // 2


def window() -> np.ndarray:
    """[_TAPS], of unit norm."""
    taps = np.exp(-np.pi * _OFFSETS**2 / SPREAD) * (abs(_OFFSETS + 0.5) < SIZE)
    return taps / np.linalg.norm(taps)


@functools.cache
def _dual() -> np.ndarray:
    """The canonical dual window. The frame operator couples only samples an FFT apart."""
    shifted = np.stack([np.roll(window(), shift) for shift in range(0, _TAPS, HOP)])
    shifted = shifted.reshape(len(shifted), -1, SIZE)
    operator = np.einsum("fan,fbn->nab", shifted, shifted)
    return np.linalg.solve(operator, window().reshape(-1, SIZE).T[..., None])[..., 0].T.ravel()


def analyze(audio: np.ndarray) -> np.ndarray:
    """Complex [⌈samples / HOP⌉, BINS]."""
    circle = np.pad(np.pad(audio, (0, -len(audio) % HOP)), _TAPS // 2, mode="wrap")
    frames = frame(circle, size=_TAPS, hop=HOP)[:-1] * window()[None]
    return np.fft.rfft(frames.reshape(len(frames), -1, SIZE).sum(axis=1))


def synthesize(spectra: np.ndarray) -> np.ndarray:
    frames = np.tile(np.fft.irfft(spectra), (1, _TAPS // SIZE)) * _dual()[None]
    line = overlap_add(frames, hop=HOP)
    places = (np.arange(len(line)) - _TAPS // 2) % (len(frames) * HOP)
    return np.bincount(places, line).astype(np.float32)


def to_image(audio: np.ndarray) -> tuple[np.ndarray, float]:
    """[frames, BINS] from −RANGE to 0, and the peak magnitude that 0 stands for."""
    magnitudes = np.abs(analyze(audio))
    peak = float(magnitudes.max())
    relative = np.maximum(magnitudes / max(peak, 1e-30), 10 ** (-RANGE / 10))
    return np.float32(10) * np.log10(relative, dtype=np.float32), peak


def from_image(image: np.ndarray, peak: float) -> np.ndarray:
    """Audio at its former level, with phases by PGHI."""
    magnitudes = peak * 10 ** (image.astype(float) / 10)
    phases = pghi(magnitudes, hop=HOP, spread=SPREAD) + np.pi * np.arange(BINS)[None]
    return synthesize(magnitudes * np.exp(1j * phases))
