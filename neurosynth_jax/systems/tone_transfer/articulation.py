"""Measuring the attack, the release and the vibrato of recorded notes."""

import numpy as np
from scipy import ndimage, signal

from neurosynth_jax.instrument.articulation import Articulation

_SHORTEST_NOTE_SECONDS = 0.3
_VIBRATO_RANGE_HZ = (3.5, 8.0)
_VIBRATO_SECONDS = 1.0  # A shorter note has too few cycles to measure.
_EDGE_DB = (25.0, 4.0)  # Under a note's usual level: where an attack begins and where it ends.
# Sample libraries swell and fade for seconds, with which no tune could be played.
_ATTACK_RANGE, _RELEASE_RANGE = (0.01, 0.2), (0.06, 0.4)


def measure_articulation(
    pitch: np.ndarray, loudness: np.ndarray, in_note: np.ndarray, *, frame_rate: float
) -> Articulation:
    """The medians over the notes in curves [frames]. What no note shows keeps its default."""
    by_field: dict[str, list[float]] = {name: [] for name in Articulation._fields}
    for (note,) in ndimage.find_objects(ndimage.label(in_note)[0]):
        if note.stop - note.start >= _SHORTEST_NOTE_SECONDS * frame_rate:
            measured = _edges(loudness[note], frame_rate)
            measured |= _vibrato(pitch[note], loudness[note], frame_rate)
            for name, value in measured.items():
                by_field[name].append(value)
    return Articulation(
        **{name: float(np.median(values)) for name, values in by_field.items() if values}
    )


def _edges(loudness: np.ndarray, frame_rate: float) -> dict[str, float]:
    quiet, loud = (np.flatnonzero(loudness >= np.median(loudness) - db) for db in _EDGE_DB)
    # The ramps of `gain` spend 57% of their time between those two levels.
    rise, fall = np.array([loud[0] - quiet[0], quiet[-1] - loud[-1]]) / frame_rate / 0.57
    return {
        "attack_seconds": np.clip(rise, *_ATTACK_RANGE),
        "release_seconds": np.clip(fall, *_RELEASE_RANGE),
    }


def _vibrato(pitch: np.ndarray, loudness: np.ndarray, frame_rate: float) -> dict[str, float]:
    """Measures vibrato on the longest stretch at one pitch, as a phrase may hold several."""
    slow = ndimage.median_filter(pitch, round(0.4 * frame_rate) | 1, mode="reflect")
    steps = np.flatnonzero(np.abs(pitch - slow) > 1)
    steps = np.union1d(steps, np.flatnonzero(np.abs(np.diff(slow)) > 0.2))
    steady = max(np.split(np.arange(len(pitch)), steps), key=len)[1:]
    if len(steady) < _VIBRATO_SECONDS * frame_rate or frame_rate < 4 * _VIBRATO_RANGE_HZ[1]:
        return {}
    band = signal.butter(2, _VIBRATO_RANGE_HZ, "bandpass", fs=frame_rate, output="sos")
    bend, swell = (signal.hilbert(signal.sosfiltfilt(band, x[steady])) for x in (pitch, loudness))
    depth, middle = np.median(np.abs(bend)), slice(len(bend) // 5, -len(bend) // 5)
    turn = np.sum(bend[1:] * np.conj(bend[:-1]) * (np.abs(bend[1:]) < 3 * depth))
    # The most depth that it never falls below again, for a quarter of a second.
    lasting = ndimage.minimum_filter1d(np.abs(bend), round(frame_rate / 4))
    return {
        "vibrato_hz": np.clip(np.angle(turn) * frame_rate / (2 * np.pi), *_VIBRATO_RANGE_HZ),
        "vibrato_semitones": depth,
        "vibrato_seconds": np.clip(np.argmax(lasting > 0.7 * depth) / frame_rate / 0.7, 0.2, 1),
        "tremolo_db": np.median(np.abs(swell[middle])),
    }
