"""What an instrument was trained on, and fitting another sound into that."""

from typing import Any, NamedTuple, Self

import numpy as np

_PERCENTILES = (1.0, 25.0, 50.0, 75.0, 99.5)
_OCTAVES = np.arange(-7, 8)
_COST_OF_AN_OCTAVE = 0.5  # In semitones outside the range, on average.


class Range(NamedTuple):
    """Percentiles of pitch or of loudness, over the frames in which there is a note."""

    low: Any
    lower_quartile: Any
    median: Any
    upper_quartile: Any
    high: Any

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(*np.percentile(values, _PERCENTILES).astype(np.float32))


def fit_octaves(pitch: np.ndarray, known: Range) -> int:
    """The transposition that leaves the least of a melody outside the range; none if it fits."""
    quantiles = np.percentile(pitch, np.arange(2.5, 100, 5))
    moved = quantiles[None] + 12 * _OCTAVES[:, None]
    outside = np.abs(moved - np.clip(moved, known.low, known.high)).mean(axis=1)
    return int(_OCTAVES[np.argmin(outside + _COST_OF_AN_OCTAVE * np.abs(_OCTAVES))])


def fit_level_db(loudness: np.ndarray, known: Range) -> float:
    """The least gain that puts the median among the usual levels, unless peaks would go above."""
    heard = Range.of(loudness)
    gain_db = np.clip(heard.median, known.lower_quartile, known.upper_quartile) - heard.median
    return float(min(gain_db, max(known.high - heard.high, 0)))
