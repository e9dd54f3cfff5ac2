"""Recordings as rows of frames: a held-out part, and random examples from the rest."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from scipy import ndimage

from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.analysis.melody import melody_of
from neurosynth_jax.errors import UserError
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.tone_transfer.dynamics import Take, lost_gains_db
from neurosynth_jax.systems.tone_transfer.settings import Settings

LEAST_SECONDS = 0.5
_STRETCH_SECONDS = 2.0
_MOST_HELD_OUT_SECONDS = 60.0
_AROUND_NOTES_SECONDS = 0.04  # An attack begins before it has a pitch.
_FADE_SECONDS = 0.016

Batch = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Frames:
    """Sounds end to end. They are not joined in memory, which would hold them twice."""

    pitch: np.ndarray  # [frames]
    loudness: np.ndarray  # [frames]
    in_note: np.ndarray  # [frames]
    sounds: Sequence[np.ndarray]
    starts: np.ndarray  # [sounds + 1]: the first frame of each, and the number of all.
    settings: Settings
    lost_db: np.ndarray  # [frames]: how much louder each was played than `loudness` says.

    @classmethod
    def of(cls, sounds: Sequence[np.ndarray], settings: Settings) -> Self:
        """Tracks each sound, and takes the hum out of it in place."""
        rate, hop, rows = settings.sample_rate, settings.hop, []
        for audio in progress_bar(sounds, desc="Tracking pitch", unit="sound"):
            cleaned = remove_hum(audio, sample_rate=rate)  # Or the decoder would learn it.
            melody = melody_of(cleaned, sample_rate=rate, hop=hop, tracker=settings.tracker)
            if cleaned.audio is not audio:
                audio[:] = cleaned.audio
            rows.append((melody.pitch, melody.loudness, melody.in_note))
        pitch, loudness, in_note = map(np.concatenate, zip(*rows, strict=True))
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        return cls(pitch, loudness, in_note, sounds, starts, settings, np.zeros_like(loudness))

    def audio(self, places: np.ndarray) -> np.ndarray:
        """The samples [*places.shape, hop] of the frames at these indices."""
        hop, owners = self.settings.hop, np.searchsorted(self.starts, places, side="right") - 1
        frames = np.zeros((*places.shape, hop), np.float32)
        for owner in np.unique(owners):
            sound, own = self.sounds[owner], owners == owner
            rows, (whole, rest) = places[own] - self.starts[owner], divmod(len(sound), hop)
            taken = np.zeros((len(rows), hop), np.float32)
            taken[rows < whole] = sound[: whole * hop].reshape(whole, hop)[rows[rows < whole]]
            taken[rows == whole, :rest] = sound[whole * hop :]
            frames[own] = taken
        return frames

    def with_dynamics(self) -> Self:
        """With the loudness that single notes had before they were brought to one level."""
        takes = []
        for sound, ends in zip(self.sounds, itertools.pairwise(self.starts), strict=True):
            notes = ends[0] + np.flatnonzero(self.in_note[slice(*ends)])
            curves = self.pitch[notes], self.loudness[notes]
            takes.append(Take.of(sound, *curves, sample_rate=self.settings.sample_rate))
        gains_db = np.repeat(lost_gains_db(takes), np.diff(self.starts))
        return dataclasses.replace(self, lost_db=gains_db.astype(np.float32))

    @property
    def note_seconds(self) -> float:
        return float(self.in_note.sum() / self.settings.frame_rate)

    def count(self, seconds: float) -> int:
        return max(round(seconds * self.settings.frame_rate), 1)

    @functools.cached_property
    def _near_note(self) -> np.ndarray:
        return ndimage.maximum_filter1d(self.in_note, 2 * self.count(_AROUND_NOTES_SECONDS) + 1)

    def take(self, places: np.ndarray, *, context: int = 0) -> Batch:
        """The frames at indices `places` [rows, length], and each one's `weight` in the loss.

        The weight is zero in rests, which hold only room noise, and where the indices jump.
        `heard` is the pitch and loudness that the decoder sees, from `context` frames earlier.
        """
        counts, fade = self._near_note[places], self.count(_FADE_SECONDS)
        follows = np.diff(places, prepend=-2, append=-2) == 1
        counts &= ndimage.minimum_filter1d(follows[:, 1:] & follows[:, :-1], fade + 1)
        seen = np.hstack([np.maximum(places[:, :1] + np.arange(-context, 0), 0), places])
        return {
            "pitch": self.pitch[places],
            "loudness": self.loudness[places],
            "weight": ndimage.uniform_filter1d(counts.astype(np.float32), fade).clip(0, 1),
            "heard": np.stack([self.pitch[seen], self.loudness[seen] + self.lost_db[seen]], axis=2),
            "audio": self.audio(places),
        }

    def controls(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return {"pitch": self.pitch[places], "loudness": self.loudness[places]}

    def split(self, share: float, copies: Mapping[int, int]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Frame indices to train on, and held-out stretches spread evenly over the notes.

        The `copies` of a sound are left out where a stretch of it is held out.
        """
        if self.note_seconds < LEAST_SECONDS:
            raise UserError(
                f"the data has {self.note_seconds:.1f} s of pitched sound, and the minimum is "
                f"{LEAST_SECONDS} s: give a few minutes of one instrument, playing a note at a time"
            )
        # Long rests are left out, since they teach nothing.
        every = np.flatnonzero(ndimage.maximum_filter1d(self.in_note, self.count(0.5) + 1))
        owners = np.repeat(np.arange(len(self.sounds)), np.diff(self.starts))
        places = every[~np.isin(owners[every], list(copies))]
        notes = np.flatnonzero(self.in_note[places])
        held = min(share * len(notes), self.count(_MOST_HELD_OUT_SECONDS))
        count = max(round(held / self.count(_STRETCH_SECONDS)), 1)
        length = max(round(held / count), 1)
        middles = notes[((np.arange(count) + 0.5) * len(notes) / count).astype(int)]
        stretches = [places[start : start + length] for start in middles - length // 2]
        touched = set(owners[np.concatenate(stretches)])
        leaks = np.isin(owners[every], [row for row in copies if copies[row] in touched])
        return np.setdiff1d(every[~leaks], np.concatenate(stretches)), stretches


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
