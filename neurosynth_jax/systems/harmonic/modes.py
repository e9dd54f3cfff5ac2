"""Decaying sines in what the partials leave unexplained: a bar's overtones, a body's thump."""

from typing import NamedTuple

import numpy as np
from scipy import fft

_RATES = np.geomspace(1.5, 300, 7)  # In nepers a second.
_LOWEST_HZ = 15


class Mode(NamedTuple):
    hz: float
    rate: float
    amplitude: float
    phase_turns: float  # Of a sine, at the first sample.


def pursue(residual: np.ndarray, *, count: int, sample_rate: int) -> list[Mode]:
    """Matching pursuit: `count` times, subtracts the decaying sine that explains the most."""
    residual = residual[:sample_rate].astype(np.float32)
    seconds = np.arange(len(residual)) / sample_rate
    envelopes = np.exp(-np.minimum(_RATES[:, None] * seconds, 30)).astype(np.float32)
    norms = np.linalg.norm(envelopes, axis=1)
    size = fft.next_fast_len(3 * sample_rate, real=True)
    hz = np.fft.rfftfreq(size, 1 / sample_rate)
    allowed = (hz >= _LOWEST_HZ) & (hz < 0.48 * sample_rate)
    modes = []
    for _ in range(count):
        spectra = fft.rfft(envelopes * residual, size)
        merit = np.abs(spectra) / norms[:, None] * allowed
        row, column = np.unravel_index(np.argmax(merit), merit.shape)
        found = 2 * spectra[row, column] / norms[row] ** 2
        phase = np.angle(found) / (2 * np.pi) + 0.25
        modes.append(Mode(hz[column], _RATES[row], abs(found), phase))
        wave = np.sin(2 * np.pi * (hz[column] * seconds + phase))
        residual = residual - (abs(found) * envelopes[row] * wave).astype(np.float32)
    return sorted(modes)
