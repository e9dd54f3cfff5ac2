"""Taking an offset and mains hum out of a recording, before its performance is measured.

Hum is told from a held note by lasting through the whole recording, within a third of a hertz of
50 or 60 Hz, and well under the loudest sound. Only that steady part is subtracted, so a note on
one of its harmonics stays. `web/static/hum.js` does the same.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.dsp.pitch import hz_to_midi

_HOP_SECONDS = 0.1  # Frames are twice as long, under a Hann window.
_MAINS_HZ, _MOST_DRIFT_HZ = (50, 60), 0.35
_MAINS_SEMITONES = 0.15
_HARMONICS, _LOW_HARMONICS = 30, 6  # Hum is found by the low ones.
_BESIDE_HZ, _PROMINENCE = 20, 3  # A harmonic is so many times stronger than what lies beside it.
_LEAST_POWER_SHARE = 1e-6  # Of the loudest frame's. Less is no part of a melody.
_MOST_QUIET_SHARE = 0.1  # Without such a contrast, what lasts throughout is the performance.
_FEWEST_QUIET_FRAMES, _MOST_QUIET_FRAMES = 3, 40
_MOST_FRAMES_WITHOUT = 0.03
_MOST_CHANGE = 0.025  # Of its amplitude in a hop, noise aside. More is a note that dies away.
_SMOOTHING = 1 / (1 + np.arange(-30, 31) ** 2) ** 2
_FRAMES_AT_ONCE = 256


class Cleaned(NamedTuple):
    audio: np.ndarray  # The very same array, if there was nothing to take out.
    hum_db: float  # The level of the hum that was there, in dBFS.


class _Frames:
    """Frame k is centred on sample k·hop."""

    def __init__(self, audio: np.ndarray, sample_rate: int) -> None:
        self.audio, self.rate, self.hop = audio, sample_rate, round(_HOP_SECONDS * sample_rate)
        self.count = -(-len(audio) // self.hop) + 1
        self.offsets = np.arange(-self.hop, self.hop)
        self.window = (0.5 + 0.5 * np.cos(np.pi * self.offsets / self.hop)).astype(np.float32)

    def _batches(self, frames: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of frames' samples, with weights that sum to 1 and are 0 beyond the audio."""
        for some in np.split(frames, range(_FRAMES_AT_ONCE, len(frames), _FRAMES_AT_ONCE)):
            places = some[:, None] * self.hop + self.offsets
            weights = self.window * ((places >= 0) & (places < len(self.audio)))
            weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
            yield self.audio.take(places, mode="clip"), weights

    def means_and_powers(self) -> np.ndarray:
        """[2, frames]. The power is without the mean."""
        parts = []
        for samples, weights in self._batches(np.arange(self.count)):
            mean = np.sum(samples * weights, axis=1)
            parts.append([mean, np.sum((samples - mean[:, None]) ** 2 * weights, axis=1)])
        return np.hstack(parts).astype(float)

    def _turned(self, samples: np.ndarray, hz: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi / self.rate * np.outer(samples, hz)).astype(np.complex64)

    def amplitudes(self, frames: np.ndarray, hz: np.ndarray) -> np.ndarray:
        """Complex [frames, frequencies], which a steady sine at that frequency keeps constant."""
        waves = self._turned(-self.offsets, hz).view(np.float32)
        sums = np.vstack([(x * weights) @ waves for x, weights in self._batches(frames)])
        return 2 * sums.view(np.complex64) * self._turned(-frames * self.hop, hz)

    def without(self, amplitudes: np.ndarray, hz: np.ndarray) -> np.ndarray:
        """The audio less the sines that have these amplitudes in every frame."""
        waves = self.window[:, None] * self._turned(self.offsets, hz)
        amplitudes = amplitudes * self._turned(np.arange(self.count) * self.hop, hz)
        cleaned = self.audio.copy()
        for first in range(0, self.count - 1, _FRAMES_AT_ONCE):
            some = amplitudes[first : first + _FRAMES_AT_ONCE + 1]
            sines = some[:-1] @ waves[self.hop :].T + some[1:] @ waves[: self.hop].T
            part = cleaned[first * self.hop :][: sines.size]
            part -= sines.real.ravel()[: len(part)]
        return cleaned


def remove_hum(audio: np.ndarray, *, sample_rate: int) -> Cleaned:
    """Mono float32 audio without its offset and its hum, if it has either."""
    frames = _Frames(audio, sample_rate)
    means, powers = frames.means_and_powers()
    offsets = ndimage.median_filter(means, 5, mode="mirror")
    # Any sound has some mean by chance, but that changes from frame to frame.
    least = max(_LEAST_POWER_SHARE * powers.max(), _PROMINENCE**2 * np.median(np.diff(means) ** 2))
    if np.median(offsets**2) > least:
        frames = _Frames(frames.without(offsets[:, None], np.zeros(1)), sample_rate)
    hums = [_find_hum(frames, powers, mains_hz) for mains_hz in _MAINS_HZ]
    hz, levels = max(hums, key=lambda hum: np.sum(hum[1] ** 2))
    if not len(hz):
        return Cleaned(frames.audio, SILENCE_DB)

    seen, power = frames.amplitudes(np.arange(frames.count), hz), np.sum(levels**2) / 2
    # A frame counts the more, the more it looks like hum alone: steady, and at the usual level.
    roughness = abs(ndimage.convolve1d(seen, [0.5, -1, 0.5], axis=0))
    weights = ((roughness**2 + (abs(seen) - levels) ** 2) / levels**2 + 0.01) ** -2
    hum, total = (ndimage.convolve1d(x, _SMOOTHING, axis=0) for x in (weights * seen, weights))
    hum /= np.maximum(total, abs(hum) / (1.5 * levels))
    hum *= (powers > power / 4)[:, None]  # Silence that was edited in has none.
    return Cleaned(frames.without(hum, hz), float(10 * np.log10(power)))


def is_of_mains(pitch: float) -> bool:
    """Whether a MIDI pitch is that of a low harmonic of the mains."""
    harmonics_hz = np.outer(_MAINS_HZ, np.arange(1, _LOW_HARMONICS + 1))
    return bool(np.abs(hz_to_midi(harmonics_hz) - pitch).min() < _MAINS_SEMITONES)


def _find_hum(frames: _Frames, powers: np.ndarray, mains_hz: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequency and the amplitude of each harmonic that the quietest frames have."""
    none, sounding = (np.zeros(0), np.zeros(0)), np.flatnonzero(powers > 1e-14)
    inner = np.arange(sounding[0] + 2, sounding[-1] - 2) if len(sounding) else sounding
    if len(inner) < 2 * _FEWEST_QUIET_FRAMES:
        return none
    count = np.clip(len(inner) // 10, _FEWEST_QUIET_FRAMES, _MOST_QUIET_FRAMES)
    spared = int(_MOST_FRAMES_WITHOUT * len(inner))
    # Each is judged with the next one, against which its phase is measured.
    quiet = inner[np.argsort(np.maximum(powers[inner], powers[inner + 1]))[spared:][:count]]
    if np.median(powers[quiet]) > _MOST_QUIET_SHARE * powers.max():
        return none
    numbers = np.arange(1, min(_HARMONICS, (frames.rate // 2 - _BESIDE_HZ) // 61) + 1)

    def prominent_levels(hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each harmonic's level, or 0 if it is not prominent, and the level beside it."""
        around = np.add.outer([0, -_BESIDE_HZ, _BESIDE_HZ], hz).ravel()
        levels = np.median(abs(frames.amplitudes(quiet, around)), axis=0).reshape(3, -1)
        beside = levels[1:].max(axis=0)
        return levels[0] * (levels[0] > _PROMINENCE * beside), beside

    low, beside = prominent_levels(low_hz := mains_hz * numbers[:_LOW_HARMONICS])
    if not low[strongest := low.argmax()]:
        return none
    now, later = (frames.amplitudes(x, low_hz[[strongest]]) + 1e-12 for x in (quiet, quiet + 1))
    steps = np.log(later / now)
    drift_hz = np.median(steps.imag) / (2 * np.pi) * frames.rate / frames.hop / (strongest + 1)
    is_steady = np.median(abs(steps.real)) < _MOST_CHANGE + 1.5 * beside[strongest] / low[strongest]
    if abs(drift_hz) > _MOST_DRIFT_HZ or not is_steady:
        return none
    levels, _ = prominent_levels(hz := (mains_hz + drift_hz) * numbers)
    levels[levels > _PROMINENCE * low[strongest]] = 0  # Such a one is a note's partial.
    power = np.sum(levels**2) / 2
    lasts = np.mean(powers[inner] < power / 2) <= _MOST_FRAMES_WITHOUT
    if not lasts or power <= _LEAST_POWER_SHARE * powers.max():
        return none
    return hz[levels > 0], levels[levels > 0]
