"""A sound as a melody: its pitch, its loudness, and where it has notes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurosynth_jax.analysis import tracking
from neurosynth_jax.analysis.chords import resolve_chords
from neurosynth_jax.analysis.hum import Cleaned, remove_hum
from neurosynth_jax.dsp.loudness import SILENCE_DB, loudness_db

_NOTE_RANGE_DB = 55  # Below the loudest frame, a pitch is noise or echo.
_BELOW_HUM_DB = 3  # Further below the hum that was taken out, a pitch is what is left of it.
_SHORTEST_NOTE_FRAMES = 3  # In the tracker's frames.
# The tracker loses the pitch between two notes. The gap is no rest if it is short and loud.
_LONGEST_JOIN_FRAMES, _JOIN_RANGE_DB = 6, 12
_SHORTEST_LINE_FRAMES = 9  # Less between two chords is their edge.


class Melody(NamedTuple):
    """A melody's curves. Each is float32 [frames], and frame k describes sample k · hop."""

    pitch: np.ndarray  # MIDI. Between notes, that of the nearest one.
    loudness: np.ndarray  # dBFS
    gate: np.ndarray  # 1 in a note and 0 in a rest, with a ramp of 16 ms between.
    chord: np.ndarray  # 1 where several notes sound at once, unless they always do.

    @property
    def in_note(self) -> np.ndarray:
        return self.gate == 1

    @property
    def in_line(self) -> np.ndarray:
        """The frames of single notes, which alone say in what octave the melody lies."""
        return self.in_note & (self.chord == 0)


def read_melody(
    audio: np.ndarray, *, sample_rate: int, hop: int, tracker: str, default_pitch: float = 60
) -> Melody:
    """Tracks the melody of mono audio. If it has no note, the pitch is `default_pitch`."""
    cleaned = remove_hum(audio, sample_rate=sample_rate)
    return melody_of(
        cleaned,
        sample_rate=sample_rate,
        hop=hop,
        tracker=tracker,
        default_pitch=default_pitch,
        chords=True,
    )


def melody_of(
    cleaned: Cleaned,
    *,
    sample_rate: int,
    hop: int,
    tracker: str,
    default_pitch: float = 60,
    chords: bool = False,
) -> Melody:
    """`read_melody` for a caller that needs the audio without its hum too.

    It looks for `chords` only if asked: in a solo recording they are one note's echo in the next.
    """
    audio, hum_db = cleaned
    loudness = loudness_db(audio, sample_rate=sample_rate, hop=hop)
    track = tracking.track_pitch(audio, sample_rate=sample_rate, tracker=tracker)
    seconds = np.arange(len(loudness)) * (hop / sample_rate)
    track_seconds = np.arange(len(track.pitch)) / tracking.FRAME_RATE
    level_db = np.interp(track_seconds, seconds, loudness)
    floor_db = max(level_db.max() - _NOTE_RANGE_DB, hum_db - _BELOW_HUM_DB, SILENCE_DB)
    voiced = track.voiced & (level_db > floor_db)
    voiced = ndimage.binary_opening(voiced, np.ones(_SHORTEST_NOTE_FRAMES))
    if not voiced.any():
        never = np.zeros_like(loudness)
        return Melody(np.full_like(loudness, default_pitch), loudness, never, never)

    pitch, chord = track.pitch, np.zeros_like(voiced)
    if chords:
        pitch, chord = resolve_chords(audio, pitch, voiced, sample_rate=sample_rate)
        chord &= ndimage.binary_erosion(voiced & ~chord, np.ones(_SHORTEST_LINE_FRAMES)).any()
    nearest = ndimage.distance_transform_edt(~voiced, return_distances=False, return_indices=True)
    pitch, chord = pitch[nearest[0]], chord[nearest[0]]
    around = ndimage.median_filter(pitch, 5, mode="mirror")
    pitch = np.where(np.abs(pitch - around) > 3, around, pitch)  # A slip to another octave.
    joins = ndimage.binary_closing(voiced, np.ones(_LONGEST_JOIN_FRAMES + 1))
    gate = voiced | (joins & (level_db > np.median(level_db[voiced]) - _JOIN_RANGE_DB))
    pitch, gate, chord = (
        np.interp(seconds, track_seconds, x).astype(np.float32) for x in (pitch, gate, chord)
    )
    return Melody(pitch, loudness, gate, chord)
