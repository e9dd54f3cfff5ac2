"""Restoring clipped peaks and short dropouts, with an instrument that can encode around them."""

from typing import Any, NamedTuple

import numpy as np

from neurosynth_jax.progress import progress_bar

_CLIP_TOLERANCE = 1e-4  # Of the extreme value.
_NEAR_THE_EXTREME = 0.97
_FEWEST_ZEROS, _LONGEST_DROPOUT_SECONDS = 4, 0.05
_NEIGHBOURS, _QUIETEST_NEIGHBOURS = 32, 1e-3  # In samples, and as their peak.
_FRAMES_AT_ONCE = 4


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


def repair(instrument: Any, audio: np.ndarray, damage: Damage) -> np.ndarray:
    """[samples] in which only the damaged ones differ from `audio`.

    The audio is taken as if it had the instrument's rate, since resampling would smear the damage
    over the samples around it. It is encoded twice, half a frame apart, so that no gap depends on
    a frame that sees only one side of it.
    """
    damaged, hop = damage.clipped | damage.dropped, instrument.hop
    repaired, size = np.where(damaged, np.float32(0), audio), _FRAMES_AT_ONCE * hop
    weights = np.sin(np.pi * np.arange(size, dtype=np.float32) / hop) ** 2
    starts = [start for first in (0, -hop // 2) for start in range(first, len(audio), size)]
    for start in progress_bar(starts, desc="Repairing", unit="block"):
        part, early = slice(max(start, 0), start + size), max(-start, 0)
        if (gaps := damaged[part]).any():
            block = (np.pad(x, (early, 0)) for x in (audio[part], ~gaps, damage.clipped[part]))
            estimate = _fill(instrument, *block)
            repaired[part] += gaps * (weights[: len(estimate)] * estimate)[early:]
    return repaired


def _fill(instrument: Any, sound: np.ndarray, mask: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """The sound with the instrument's estimate wherever `mask` is false."""

    def bounded(estimate: np.ndarray) -> np.ndarray:
        """Bounds the estimate: a clipped sample was at least as large as it is now."""
        signs, filled = np.sign(sound), np.where(mask, sound, estimate).astype(np.float32)
        return np.where(clipped, signs * np.maximum(signs * filled, abs(sound)), filled)

    def estimate(start: np.ndarray | None) -> np.ndarray:
        given = sound if start is None else start
        code = instrument.encode_trusted(given, mask, estimated=start is not None)
        return bounded(instrument.render(code)[: len(sound)])

    first, whole = estimate(None), np.flatnonzero(~clipped)
    if not clipped.any() or len(whole) < 2:
        return first
    from scipy.interpolate import CubicSpline  # It would add a quarter second to every command.

    # Clipping recurs in every period, so many codes fit the rest. Each search ends at another.
    spline = CubicSpline(whole, first[whole])(np.arange(len(sound)).clip(whole[0], whole[-1]))
    second = estimate(bounded(spline))
    return np.mean([first, second, estimate(first), estimate(second)], axis=0)
