"""Restoring the dynamics of notes that a sample library brought to one level."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from neurosynth_jax.analysis.bandwidth import long_term_spectrum

_DB_PER_DB = 2.5  # Of level for each of RMS frequency. It is a guess, not a measurement.
_MOST_DB = 15.0
_SAME_SEMITONES = 0.4
_LEVELLED_SLOPE = 0.3
_LONGEST_NOTE_SECONDS = 60


class Take(NamedTuple):
    """One recording of a single note."""

    pitch: float
    level_db: float
    brightness_db: float  # 20·log₁₀ of the RMS frequency.

    @classmethod
    def of(
        cls, audio: np.ndarray, pitch: np.ndarray, loudness: np.ndarray, *, sample_rate: int
    ) -> Self | None:
        """From the curves of its pitched frames. None if it is no single note."""
        if not len(pitch) or len(audio) > _LONGEST_NOTE_SECONDS * sample_rate:
            return None
        low, middle, high = np.percentile(pitch, (15, 50, 85))
        if high - low > 1.5:
            return None
        hz, power = long_term_spectrum(audio, sample_rate)
        brightness_db = 10 * np.log10(np.average(hz**2, weights=power + 1e-30))
        return cls(float(middle), float(np.percentile(loudness, 75)), float(brightness_db))


def lost_gains_db(takes: Sequence[Take | None]) -> np.ndarray:
    """For each take, how much louder it was played than its level says.

    Among takes of one pitch, the brighter was played louder. If their levels show that, or no
    pitch has several takes, all gains are 0.
    """
    gains, levels = np.zeros((2, len(takes)))
    rows = np.array([row for row, take in enumerate(takes) if take], int)
    pitch, level_db, brightness_db = np.reshape([takes[row] for row in rows], (-1, 3)).T
    offsets = np.zeros(len(takes))
    for index, row in enumerate(rows):
        same = np.abs(pitch - pitch[index]) < _SAME_SEMITONES
        effort_db = _DB_PER_DB * (brightness_db - brightness_db[same].mean())
        gains[row], levels[row] = effort_db[index], level_db[index] - level_db[same].mean()
        # The recorded level then stands for the takes' mean treble power, which the brightest has.
        offsets[row] = 10 * np.log10(np.mean(10 ** (effort_db[same] / 10)))
    is_levelled = gains @ levels < _LEVELLED_SLOPE * (gains @ gains)
    return np.clip(gains - offsets, -_MOST_DB, _MOST_DB) * is_levelled
