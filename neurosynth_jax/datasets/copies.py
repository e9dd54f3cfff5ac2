"""Finding the recordings that a data set holds twice, in any format and at any level."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.io.audio import peak

_ONSET_SHARE = 0.1  # Of a sound's peak.
_EXCERPT_SECONDS = 0.5
_BANDS, _BINS_PER_BAND = 400, 4  # Up to 3.2 kHz, which every codec and sample rate keeps.
_LEAST_SIMILARITY = 0.97  # Of two spectra, for their waveforms to be compared.
_LEAST_CORRELATION = 0.95  # Of a copy. A lossy codec stays above it.
_CANDIDATES = 3
_ROWS_AT_ONCE = 512


def find_copies(sounds: Sequence[np.ndarray], sample_rate: int) -> dict[int, int]:
    """The row of each copy, and that of the longer or earlier sound which it repeats.

    A copy may be louder, resampled, compressed, padded with silence or cut short. Spectra at the
    onsets propose pairs, and the correlation of the waveforms decides.
    """
    size = round(_EXCERPT_SECONDS * sample_rate)
    order = sorted(range(len(sounds)), key=lambda row: -len(sounds[row]))
    spectra = np.stack([_spectrum(_from_onset(sounds[row]), size) for row in order])
    copies: dict[int, int] = {}
    for start in range(0, len(order), _ROWS_AT_ONCE):
        block = spectra[start : start + _ROWS_AT_ONCE] @ spectra[: start + _ROWS_AT_ONCE].T
        for place, similarities in enumerate(block, start):
            near = np.flatnonzero(similarities[:place] > _LEAST_SIMILARITY)
            for other in near[np.argsort(-similarities[near], kind="stable")[:_CANDIDATES]]:
                row, original = order[place], order[other]
                if _correlation(sounds[row], sounds[original], size) > _LEAST_CORRELATION:
                    copies[row] = copies.get(original, original)
                    break
    return copies


def _from_onset(sound: np.ndarray) -> np.ndarray:
    return sound[np.argmax(abs(sound) >= _ONSET_SHARE * peak(sound)) :]


def _spectrum(sound: np.ndarray, size: int) -> np.ndarray:
    powers = abs(np.fft.rfft(sound[:size], size)) ** 2
    bands = np.sqrt(fit_length(powers, _BANDS * _BINS_PER_BAND).reshape(_BANDS, -1).sum(axis=1))
    return (bands / (np.linalg.norm(bands) + 1e-30)).astype(np.float32)


def _correlation(a: np.ndarray, b: np.ndarray, size: int) -> float:
    """The normalised correlation where both sound, at the lag that suits their starts best."""
    a, b = _from_onset(a), _from_onset(b)
    lag = abs(signal.correlate(a[:size], b[:size], method="fft")).argmax() - len(b[:size]) + 1
    a, b = a[max(lag, 0) :], b[max(-lag, 0) :]
    a, b = a[: len(b)], b[: len(a)]
    return float(abs(a @ b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))
