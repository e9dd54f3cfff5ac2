"""A trained Tone Transfer model as an instrument with `pitch` and `loudness`."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.analysis.melody import Melody, read_melody
from neurosynth_jax.dsp.loudness import SILENCE_DB, gain_to_db
from neurosynth_jax.errors import warn
from neurosynth_jax.instrument.articulation import Articulation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Articulated, CpuTuned, PitchTracking, Room
from neurosynth_jax.instrument.controls import (
    Control,
    Controls,
    as_curves,
    loudness_control,
    pitch_control,
    take_frames,
)
from neurosynth_jax.instrument.ranges import Range, fit_level_db, fit_octaves
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io.audio import as_mono
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.precision import in_32_bits
from neurosynth_jax.systems.tone_transfer import model
from neurosynth_jax.systems.tone_transfer.settings import Settings

_QUIETEST_DEFAULT_DB = -26.0


class ToneTransferInstrument(Instrument, CpuTuned, PitchTracking, Room, Articulated):
    """Tone Transfer, with weights `decoder`, `room` and the training data's `ranges`.

    A full-band one has `filters` and an `articulation`, and as a rule no room.
    """

    system = "tone_transfer"
    settings_type = Settings

    @property
    def streams(self) -> bool:
        return bool(self.settings.causal)

    @functools.cached_property
    def ranges(self) -> dict[str, Range]:
        ranges = {name: Range(*np.asarray(x)) for name, x in self.weights["ranges"].items()}
        if self.settings.source_filter:  # It plays at a usual level, however quiet its recordings.
            known = ranges["loudness"]
            lift_db = max(_QUIETEST_DEFAULT_DB - known.median, 0)
            ranges["loudness"] = Range(*known[:2], *np.minimum(np.add(known[2:], lift_db), 0))
        return ranges

    @property
    def articulation(self) -> Articulation:
        return Articulation(*np.asarray(self.weights.get("articulation", ())).tolist())

    @functools.cached_property
    def controls(self) -> dict[str, Control]:
        pitch, loudness = self.ranges["pitch"], self.ranges["loudness"]
        return {
            "pitch": pitch_control(round(pitch.median), trained=(pitch.low, pitch.high)),
            "loudness": loudness_control(
                round(loudness.median), trained=(loudness.low, loudness.high)
            ),
        }

    @property
    def hop(self) -> int:
        return int(self.settings.hop)

    @property
    def noise_size(self) -> int:
        return int(self.settings.noise_size)

    @property
    def _frames_ahead(self) -> int:
        return 0 if self.settings.causal else sum(self.settings.dilations)

    @property
    def latency(self) -> int:
        return (1 + self._frames_ahead) * self.hop

    @property
    def block_frames(self) -> int:
        # Without causality, each block decodes its neighbourhood again.
        return max(super().block_frames, 4 * self._frames_ahead)

    @property
    def parameter_count(self) -> int:
        learned = self.weights["decoder"], self.weights.get("filters")
        return sum(leaf.size for leaf in jax.tree.leaves(learned))

    def expected_weights(self) -> Any:
        initialize = functools.partial(model.initial_weights, self.settings)
        known = jax.ShapeDtypeStruct((len(Range._fields),), jnp.float32)
        measured: dict[str, Any] = {"ranges": {"pitch": known, "loudness": known}}
        if self.settings.source_filter:
            measured["articulation"] = jax.ShapeDtypeStruct((len(Articulation()),), jnp.float32)
        return shapes_of(initialize) | measured

    def init(self) -> Any:
        state = {"synths": model.silent_synths(self.settings)}
        if self.settings.causal:
            return state | {"decoder": model.first_history(self.settings, self.weights["decoder"])}
        rest = {"pitch": Range(*self.weights["ranges"]["pitch"]).median, "loudness": SILENCE_DB}
        frames = 2 * self._frames_ahead
        return state | {"recent": {k: jnp.full(frames, v, jnp.float32) for k, v in rest.items()}}

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        settings, ranges, frames = self.settings, self.weights["ranges"], len(noise)
        decode = functools.partial(model.decode, settings, self.weights["decoder"], ranges)
        if settings.causal:
            pitch, loudness = controls["pitch"], controls["loudness"]
            outputs, history = decode(pitch, loudness, state["decoder"])
            after: dict[str, Any] = {"decoder": history}
        else:
            # Windows overlap by the receptive field, so blocks join exactly.
            window = {k: jnp.concatenate([v, controls[k]]) for k, v in state["recent"].items()}
            middle = slice(self._frames_ahead, self._frames_ahead + frames)
            pitch, loudness = window["pitch"][middle], window["loudness"][middle]
            outputs = decode(window["pitch"], window["loudness"])[0][middle]
            after = {"recent": {name: curve[frames:] for name, curve in window.items()}}
        spectrum = model.to_spectrum(
            settings, self.weights, outputs, pitch, loudness, with_rumble=False
        )
        synths, audio = model.synthesize(settings, state["synths"], pitch, spectrum, noise)
        return after | {"synths": synths}, audio

    @in_32_bits
    def room_response(self) -> np.ndarray:
        if "room" not in self.weights:
            raise unable(self.system, "room")
        room = jax.jit(model.room_response, static_argnums=0)
        return np.asarray(room(self.settings, self.weights["room"], jax.random.key(0)))

    def with_tracker(self, tracker: str) -> Self:
        settings = dataclasses.replace(self.settings, tracker=tracker)
        return dataclasses.replace(self, settings=settings)

    def _melody(self, audio: np.ndarray) -> Melody:
        return read_melody(
            audio,
            sample_rate=self.sample_rate,
            hop=self.hop,
            tracker=self.settings.tracker,
            default_pitch=float(self.controls["pitch"].default),
        )

    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        for melody in map(self._melody, sounds):
            yield {"pitch": melody.pitch, "loudness": melody.loudness}

    @in_32_bits
    def adapt(self, controls: Controls, audio: ArrayLike) -> tuple[Controls, list[str]]:
        melody = self._melody(as_mono(audio))
        notes = melody.in_note
        # A float file can be louder than the control's range, until the gain below is applied.
        unbounded = dataclasses.replace(self.controls["loudness"], maximum=math.inf)
        curves = as_curves(self.controls | {"loudness": unbounded}, controls)
        controls = take_frames(curves, 0, len(notes))
        if not notes.any():
            warn("the sound has no clear pitch, so all of it was gated: --no-adapt keeps it")
            return controls | {"loudness": np.full_like(melody.loudness, SILENCE_DB)}, []
        octaves = fit_octaves(controls["pitch"][melody.in_line], self.ranges["pitch"])
        gain_db = fit_level_db(controls["loudness"][notes], self.ranges["loudness"])
        loudness = controls["loudness"] + gain_to_db(melody.gate) + gain_db
        adapted = {
            "pitch": np.clip(controls["pitch"] + 12 * octaves, 0, 127),
            "loudness": np.where(melody.gate > 0, np.clip(loudness, SILENCE_DB, 0), SILENCE_DB),
        }
        plural = "" if abs(octaves) == 1 else "s"
        return adapted, [
            f"pitch {octaves:+d} octave{plural}" if octaves else "octave kept",
            f"level {gain_db:+.1f} dB" if abs(gain_db) >= 0.05 else "level kept",
            f"gated the {np.mean(melody.gate == 0):.0%} that has no pitch",
        ]
