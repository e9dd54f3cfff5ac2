"""Finding clipped peaks and short dropouts."""

from typing import NamedTuple

import numpy as np

_CLIP_TOLERANCE = 1e-4  # Of the extreme value.
_NEAR_THE_EXTREME = 0.97
_FEWEST_ZEROS, _LONGEST_DROPOUT_SECONDS = 4, 0.05
_NEIGHBOURS, _QUIETEST_NEIGHBOURS = 32, 1e-3  # In samples, and as their peak.


class Damage(NamedTuple):
    """Each is boolean [samples]."""

    clipped: np.ndarray
    dropped: np.ndarray


def find_damage(audio: np.ndarray, *, sample_rate: int) -> Damage:
    return Damage(_clipped(audio) | _clipped(-audio), _dropped(audio, sample_rate))


def _clipped(audio: np.ndarray) -> np.ndarray:
    """The samples at the highest value, if they pile up there as no smooth peak's would."""
    top = audio.max()
    at_top = audio >= top * (1 - _CLIP_TOLERANCE)
    near = np.count_nonzero(audio >= top * _NEAR_THE_EXTREME)
    flat = top > 0 and (at_top[1:] & at_top[:-1]).any()
    return at_top & (flat and np.count_nonzero(at_top) >= max(near / 3, 3))


def _dropped(audio: np.ndarray, sample_rate: int) -> np.ndarray:
    """Short runs of zeros with sound on both sides."""
    runs = np.flatnonzero(np.diff(audio == 0, prepend=False, append=False)).reshape(-1, 2)
    lengths, dropped = runs[:, 1] - runs[:, 0], np.zeros(len(audio), bool)
    short = (lengths >= _FEWEST_ZEROS) & (lengths <= _LONGEST_DROPOUT_SECONDS * sample_rate)
    for start, end in runs[short]:
        sides = audio[max(start - _NEIGHBOURS, 0) : start], audio[end : end + _NEIGHBOURS]
        dropped[start:end] = all(abs(x).max(initial=0) > _QUIETEST_NEIGHBOURS for x in sides)
    return dropped
