"""Recordings as rows of frames: a held-out part, and random examples from the rest."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import ndimage

from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.analysis.melody import melody_of
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.tone_transfer.settings import Settings

LEAST_SECONDS = 0.5
_STRETCH_SECONDS = 2.0
_MOST_HELD_OUT_SECONDS = 60.0
_AROUND_NOTES_SECONDS = 0.04  # An attack begins before it has a pitch.
_FADE_SECONDS = 0.016

Batch = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Frames:
    pitch: np.ndarray  # [frames]
    loudness: np.ndarray  # [frames]
    in_note: np.ndarray  # [frames]
    audio: np.ndarray  # [frames, hop]
    settings: Settings

    @classmethod
    def of(cls, sounds: Sequence[np.ndarray], settings: Settings) -> Self:
        """The sounds end to end."""
        rate, hop, rows = settings.sample_rate, settings.hop, []
        for audio in progress_bar(sounds, desc="Tracking pitch", unit="sound"):
            cleaned = remove_hum(audio, sample_rate=rate)  # Or the decoder would learn it.
            melody = melody_of(cleaned, sample_rate=rate, hop=hop, tracker=settings.tracker)
            hops = fit_length(cleaned.audio, len(melody.pitch) * hop).reshape(-1, hop)
            rows.append((melody.pitch, melody.loudness, melody.in_note, hops))
        pitch, loudness, in_note, hops = map(np.concatenate, zip(*rows, strict=True))
        return cls(pitch, loudness, in_note, hops, settings)

    @property
    def note_seconds(self) -> float:
        return float(self.in_note.sum() / self.settings.frame_rate)

    def count(self, seconds: float) -> int:
        return max(round(seconds * self.settings.frame_rate), 1)

    @functools.cached_property
    def _near_note(self) -> np.ndarray:
        return ndimage.maximum_filter1d(self.in_note, 2 * self.count(_AROUND_NOTES_SECONDS) + 1)

    def take(self, places: np.ndarray) -> Batch:
        """The frames at indices `places` [rows, length], and each one's `weight` in the loss.

        The weight is zero in rests, which hold only room noise, and where the indices jump.
        """
        counts, fade = self._near_note[places], self.count(_FADE_SECONDS)
        follows = np.diff(places, prepend=-2, append=-2) == 1
        counts &= ndimage.minimum_filter1d(follows[:, 1:] & follows[:, :-1], fade + 1)
        return {
            "pitch": self.pitch[places],
            "loudness": self.loudness[places],
            "weight": ndimage.uniform_filter1d(counts.astype(np.float32), fade).clip(0, 1),
            "audio": self.audio[places],
        }

    def split(self, share: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Frame indices to train on, and held-out stretches spread evenly over the notes."""
        if self.note_seconds < LEAST_SECONDS:
            raise UserError(
                f"the data has {self.note_seconds:.1f} s of pitched sound, and the minimum is "
                f"{LEAST_SECONDS} s: give a few minutes of one instrument, playing a note at a time"
            )
        # Long rests are left out, since they teach nothing.
        places = np.flatnonzero(ndimage.maximum_filter1d(self.in_note, self.count(0.5) + 1))
        notes = np.flatnonzero(self.in_note[places])
        held = min(share * len(notes), self.count(_MOST_HELD_OUT_SECONDS))
        count = max(round(held / self.count(_STRETCH_SECONDS)), 1)
        length = max(round(held / count), 1)
        middles = notes[((np.arange(count) + 0.5) * len(notes) / count).astype(int)]
        stretches = [places[start : start + length] for start in middles - length // 2]
        return np.setdiff1d(places, np.concatenate(stretches)), stretches


def draw_places(
    places: np.ndarray, rng: np.random.Generator, *, rows: int, length: int, pieces: int
) -> np.ndarray:
    """Frame indices [rows, length]. Each row joins `pieces` runs that start at random.

    With four seconds of context the decoder could memorise a short recording by its melody.
    Joining pieces prevents that, and adds note transitions that the recording lacks.
    """
    cuts = rng.integers(length, size=(rows, 1, pieces - 1))
    piece = np.sum(np.arange(length)[None, :, None] >= cuts, axis=2)
    starts = np.take_along_axis(rng.integers(len(places), size=(rows, pieces)), piece, axis=1)
    return places[(starts + np.arange(length)[None]) % len(places)]


def as_rows(stretches: Sequence[np.ndarray], *, length: int) -> np.ndarray:
    """The stretches end to end, in rows of at most about `length`."""
    places = np.concatenate(stretches)
    rows = -(-len(places) // length)
    return places[: len(places) // rows * rows].reshape(rows, -1)
