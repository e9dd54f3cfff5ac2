"""One MIDI note as controls. Files, live playing and sample libraries all sound through this."""

import dataclasses
import functools

import numpy as np

from neurosynth_jax.dsp.loudness import SILENCE_DB, gain_to_db
from neurosynth_jax.instrument.articulation import Articulation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import KeyScaled
from neurosynth_jax.instrument.controls import Controls, take_frames
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.io.midi import JOINT_SECONDS, Note, Tune

PLAIN_VELOCITY = 90  # It sounds at the default loudness; amplitude is in proportion to velocity.


@dataclasses.dataclass(frozen=True, eq=False)
class Voice:
    """`like` gives the controls that MIDI does not. Curves of `edits` run in the tune's time."""

    instrument: Instrument
    tune: Tune
    note: Note
    like: Controls
    edits: Edits
    articulation: Articulation

    @property
    def held_seconds(self) -> float:
        return self.note.end_seconds - self.note.start_seconds

    @property
    def seconds(self) -> float:
        return min(self.held_seconds + self._envelope.release_seconds, self._cut_seconds)

    @property
    def _cut_seconds(self) -> float:
        """When it has given way to the next note of its line."""
        note = self.note
        return max(note.end_seconds, note.next_seconds) - note.start_seconds + JOINT_SECONDS

    @property
    def _envelope(self) -> Articulation:
        """A short note has a short attack and release."""
        own, shortest = self.articulation, self.instrument.release_seconds
        return own._replace(
            attack_seconds=min(
                own.attack_seconds, max(self.note.longest_attack_seconds, JOINT_SECONDS)
            ),
            release_seconds=min(own.release_seconds, max(self.held_seconds, shortest)),
        )

    def curves(self, first: int, frames: int) -> Controls:
        """Every control for so many frames, from frame `first` of the note on."""
        declared, frame_rate = self.instrument.controls, self.instrument.frame_rate
        seconds, start = np.arange(first, first + frames) / frame_rate, self.note.start_seconds
        given = self._given(first, frames)
        if "pitch" in declared:
            pitch = self.tune.pitch(self.note, start + seconds)
            given["pitch"] = pitch + self.articulation.bend(seconds)
        if "gate" in declared:
            given["gate"] = (seconds < self.held_seconds).astype(np.float32)
        if "velocity" in declared:
            given["velocity"] = self.note.slurred("velocity", start + seconds)
        curves = self.edits.apply_to_frames(given, frames=frames, start_seconds=start + seconds[0])
        if "loudness" in declared:
            loudness = curves["loudness"] + gain_to_db(self._gain(seconds))
            curves["loudness"] = np.clip(loudness, SILENCE_DB, declared["loudness"].maximum)
        return curves

    def _given(self, first: int, frames: int) -> Controls:
        declared = self.instrument.controls
        given = {name: value for name, value in self.like.items() if not declared[name].timing}
        moving = {name: x for name, x in given.items() if declared[name].is_curve(x)}
        return given | take_frames(moving, first, frames)

    def shaped(self, audio: np.ndarray, first_sample: int) -> np.ndarray:
        """The audio of `curves` as it is heard. Without a loudness to shape, a gain does that."""
        if "loudness" in self.instrument.controls or not len(audio):
            return audio
        samples = np.arange(first_sample, first_sample + len(audio))
        return audio * self._gain(samples / self.instrument.sample_rate)

    @functools.cached_property
    def _key_gain(self) -> float:
        if not isinstance(self.instrument, KeyScaled):
            return 1.0
        given = self._given(0, 1) | {"pitch": np.full(1, self.note.key, np.float32)}
        edited = self.edits.apply_to_frames(given, frames=1, start_seconds=self.note.start_seconds)
        return float(self.instrument.key_gains(edited, edited["pitch"])[0])

    def _gain(self, seconds: np.ndarray) -> np.ndarray:
        """The part of the gain that the instrument's own controls do not apply."""
        declared, times = self.instrument.controls, self.note.start_seconds + seconds
        gain = self._key_gain * self.tune.gain(self.note, times)
        if "velocity" not in declared:
            gain = gain * self.note.slurred("velocity", times) / PLAIN_VELOCITY
        if "gate" not in declared:
            gain = gain * self._envelope.gain(seconds, self.held_seconds)
            gain *= np.clip((self._cut_seconds - seconds) / JOINT_SECONDS, 0, 1)
        return gain.astype(np.float32)
