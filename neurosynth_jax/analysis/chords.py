"""Finding the chords in a pitch track, and a note to play for each.

A tracker follows a sound's period. That of a chord is often none of its notes, but a common
subharmonic or a mean of two neighbours. `web/static/chords.js` does the same.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from neurosynth_jax.analysis.tracking import FRAME_RATE
from neurosynth_jax.dsp.pitch import hz_to_midi, midi_to_hz

# The long window parts close notes. The short one does not smear the harmonics of a glide.
_LONG_SECONDS, _SHORT_SECONDS = 0.128, 0.048
_HIGHEST_HZ = 5000
_FAINTEST_PARTIAL, _FAINTEST_ROOT, _FAINTEST_NOTE = 0.01, 0.03, 0.1  # Of the strongest amplitude.
_TOLERANCE = 0.025  # Of a harmonic's frequency: a little under half a semitone.
_MOST_FOREIGN_POWER = 0.05
_SHORT_SERIES, _LONG_SERIES = 4, 6  # Harmonics in a row. A short series must begin low.
_STANDING_OUT = 1.5  # Of a harmonic over its neighbours, beyond a fall of 6 dB an octave.
_FAR_SEMITONES = 7.5
_VOTING_FRAMES = 9  # Any change of note looks like a chord while the window spans it.
_blackman = functools.cache(np.blackman)


def _harmonic_numbers(ratios: np.ndarray) -> np.ndarray:
    """Which harmonic each ratio of frequencies is, or 0 if it is none."""
    numbers = np.round(ratios)
    return numbers * (abs(ratios - numbers) < np.minimum(_TOLERANCE * numbers, 0.25))


class _Partials(NamedTuple):
    hz: np.ndarray  # Rising.
    amplitudes: np.ndarray  # The strongest is 1.

    def harmonics_of(self, f0_hz: float) -> np.ndarray:
        return _harmonic_numbers(self.hz / f0_hz)

    def has_root(self, f0_hz: float) -> bool:
        """Whether it is a partial, and not just a high overtone of a stronger one."""
        root = self.amplitudes[self.harmonics_of(f0_hz) == 1].max(initial=0)
        below = _harmonic_numbers(f0_hz / self.hz[self.amplitudes > root])
        return bool(root > _FAINTEST_ROOT and (below <= 2).all())

    def has_series(self, f0_hz: float) -> bool:
        """A telephone or a low string leaves out the fundamental, but a chord leaves gaps."""
        numbers = self.harmonics_of(f0_hz)
        series = np.unique(numbers[numbers > 0])[:_LONG_SERIES]
        if len(series) < _SHORT_SERIES or series[-1] - series[0] >= len(series):
            return False
        return bool(len(series) == _LONG_SERIES or series[0] < _SHORT_SERIES)

    def has_other_notes(self, f0_hz: float) -> bool:
        power = self.amplitudes**2
        return bool(power[self.harmonics_of(f0_hz) == 0].sum() > _MOST_FOREIGN_POWER * power.sum())

    def find_upper_note(self, f0_hz: float) -> float:
        """The strongest overtone that stands out, as a note on it would; or else `f0_hz`."""
        numbers = self.harmonics_of(f0_hz)
        weights = numbers * self.amplitudes
        beside = ((abs(numbers[:, None] - numbers[None]) == 1) * weights[None]).max(1, initial=0)
        scores = self.amplitudes * ((numbers > 1) & (weights > _STANDING_OUT * beside))
        return float(self.hz[scores.argmax()]) if (scores > _FAINTEST_NOTE).any() else f0_hz

    def choose_note(self, before_hz: float) -> float:
        """The strongest partial that is no overtone, or else the note before while it lasts."""
        scores = self.amplitudes * (self.amplitudes > _FAINTEST_NOTE)
        for hz in self.hz[scores > 0]:
            scores[self.harmonics_of(hz) > 1] = 0
        scores[self.harmonics_of(before_hz) == 1] *= 2
        return float(self.hz[scores.argmax()])


def _find_partials(audio: np.ndarray, frame: int, seconds: float, sample_rate: int) -> _Partials:
    window = _blackman(round(seconds * sample_rate))
    start = round(frame * sample_rate / FRAME_RATE) - len(window) // 2
    samples = np.zeros(round(_LONG_SECONDS * sample_rate), np.float32)
    within = audio[max(start, 0) : start + len(window)]
    samples[max(-start, 0) :][: len(within)] = within
    samples[: len(window)] *= window
    levels = np.log(abs(fft.rfft(samples)[: int(_HIGHEST_HZ * _LONG_SECONDS)]) + 1e-20)
    bins = 2 + np.flatnonzero((levels[2:-1] > levels[1:-2]) & (levels[2:-1] >= levels[3:]))
    below, at, above = levels[bins - 1], levels[bins], levels[bins + 1]
    hz = (bins + (below - above) / (2 * (below - at + above - at))) / _LONG_SECONDS
    amplitudes = np.exp(at - at.max(initial=-np.inf))
    return _Partials(hz[amplitudes > _FAINTEST_PARTIAL], amplitudes[amplitudes > _FAINTEST_PARTIAL])


def _lasting(flags: np.ndarray) -> np.ndarray:
    """The flags in and around a stretch where most frames have one."""
    votes = ndimage.convolve1d(flags.astype(int), np.ones(_VOTING_FRAMES), mode="constant")
    return flags & ndimage.maximum_filter1d(2 * votes > _VOTING_FRAMES, _VOTING_FRAMES)


def resolve_chords(
    audio: np.ndarray, pitch: np.ndarray, voiced: np.ndarray, *, sample_rate: int
) -> tuple[np.ndarray, np.ndarray]:
    """A track's MIDI pitch with one of its notes for each chord, and which frames are chords."""
    notes_hz, upper_hz = midi_to_hz(pitch), midi_to_hz(pitch)
    unplayed, mixed = np.zeros((2, len(pitch)), bool)
    for frame in np.flatnonzero(voiced).tolist():
        f0_hz, partials = notes_hz[frame], _find_partials(audio, frame, _LONG_SECONDS, sample_rate)
        mixed[frame] = partials.has_other_notes(f0_hz)
        upper_hz[frame] = partials.find_upper_note(f0_hz)
        if partials.has_root(f0_hz) or partials.has_series(f0_hz) or not len(partials.hz):
            continue
        if not _find_partials(audio, frame, _SHORT_SECONDS, sample_rate).has_series(f0_hz):
            unplayed[frame] = True
            notes_hz[frame] = partials.choose_note(notes_hz[max(frame - 1, 0)])
    if (single := voiced & ~mixed & ~unplayed).any():
        # A bass with the melody on one of its overtones looks like one note, but for its register.
        middle = np.median(pitch[single])
        mixed |= (pitch < middle - _FAR_SEMITONES) & (
            abs(hz_to_midi(upper_hz) - middle) < _FAR_SEMITONES
        )
    return np.where(_lasting(unplayed), hz_to_midi(notes_hz), pitch), _lasting(mixed | unplayed)
