"""The page's example clips: traditional tunes, sung and whistled by our own synthesisers."""

import jax
import numpy as np
from scipy import ndimage

from neurosynth_jax.dsp import oscillators
from neurosynth_jax.dsp.pitch import midi_to_hz

SAMPLE_RATE, _HOP = 16_000, 64
_FRAME_RATE = SAMPLE_RATE / _HOP
_HARMONICS = 40
# Keys and their seconds; None is a rest.
_Tune = list[tuple[int | None, float]]
GREENSLEEVES: _Tune = [
    (57, 0.3), (60, 0.6), (62, 0.3), (64, 0.45), (65, 0.15), (64, 0.3), (62, 0.55), (None, 0.1),
    (59, 0.3), (55, 0.45), (57, 0.15), (59, 0.3), (60, 0.6), (57, 0.9),
]  # fmt: skip
_AMAZING_GRACE: _Tune = [
    (74, 0.4), (79, 0.8), (83, 0.2), (79, 0.2), (83, 0.75), (None, 0.1), (81, 0.4), (79, 0.8),
    (76, 0.4), (74, 1.0),
]  # fmt: skip
# The centre in Hz, the width in Hz and the height of each resonance of "ah".
_FORMANTS = np.array([(250, 150, 0.5), (720, 110, 1), (1150, 120, 0.6), (2700, 200, 0.15)])


def example_clips() -> dict[str, np.ndarray]:
    return {"Singing": _perform(GREENSLEEVES, True), "Whistling": _perform(_AMAZING_GRACE, False)}


def _perform(tune: _Tune, sung: bool) -> np.ndarray:
    pitches, levels, last = [], [], tune[0][0]
    for key, length in [(None, 0.1), *tune, (None, 0.3)]:
        seconds, last = np.arange(round(length * _FRAME_RATE)) / _FRAME_RATE, key or last
        vibrato = 0.25 * np.clip(2 * seconds - 0.3, 0, 1) * np.sin(2 * np.pi * 5.5 * seconds)
        pitches.append(vibrato + (last or 0))
        levels.append((0.5 + 0.5 * np.sin(np.pi * seconds / length) ** 0.5) * (key is not None))
    pitch, level = (ndimage.gaussian_filter1d(np.concatenate(x), 3) for x in (pitches, levels))
    f0_hz = midi_to_hz(pitch)
    numbers = np.arange(1, _HARMONICS + 1)
    if sung:
        centre, width, height = _FORMANTS.T
        distance = (np.outer(f0_hz, numbers)[..., None] - centre) / width
        shape = np.sum(height / (1 + distance**2), axis=2)
    else:
        shape = np.tile(0.02 ** (numbers - 1.0), (len(f0_hz), 1))
    amplitudes = 0.16 * level[:, None] * shape / np.linalg.norm(shape, axis=1, keepdims=True)
    synthesize = jax.jit(oscillators.harmonic_synth, static_argnames=("sample_rate", "hop"))
    return np.asarray(synthesize(f0_hz, amplitudes, sample_rate=SAMPLE_RATE, hop=_HOP))
