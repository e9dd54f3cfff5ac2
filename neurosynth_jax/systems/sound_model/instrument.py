"""The recurrent model as an instrument, whose `x` and `y` can change at any sample."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import dsp
from neurosynth_jax.compilation import FUSED_SUMS, Options
from neurosynth_jax.dsp import mulaw
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Autoregressive, CpuTuned
from neurosynth_jax.instrument.controls import Alias, Control, pitch_control
from neurosynth_jax.nn._rounding import RoundedKernel
from neurosynth_jax.systems.sound_model import gru, mixture
from neurosynth_jax.systems.sound_model.settings import Settings


def _axis(name: str, description: str, alias: Alias | None = None) -> Control:
    middle = np.array(0.5, np.float32)
    return Control(
        name=name,
        unit="",
        minimum=0,
        maximum=1,
        default=middle,
        description=description,
        alias=alias,
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SoundModelInstrument(Instrument, Autoregressive, CpuTuned):
    system = "sound_model"
    settings_type = Settings

    @functools.cached_property
    def controls(self) -> dict[str, Control]:
        x = _axis("x", "the timbre, from the pad's left corners to its right ones")
        if not self.settings.pitches:
            return {"x": x, "y": _axis("y", "the timbre, from the lower corners to the upper ones")}
        low, high = self.settings.pitches
        pitch = pitch_control((low + high) / 2, trained=(low, high))
        if not self.settings.harmonics:  # Without an oscillator it cannot extrapolate in pitch.
            pitch = dataclasses.replace(pitch, minimum=low, maximum=high)
        y = _axis("y", f"another name for pitch, from {low} to {high}", Alias("pitch", low, high))
        return {"x": x, "y": y, "pitch": pitch}

    @property
    def hop(self) -> int:
        return 1

    @property
    def noise_size(self) -> int:
        return 3 if self.settings.head == "mixture" else 1

    @property
    def block_frames(self) -> int:
        return self.sample_rate // 4

    @property
    def cpu_options(self) -> Options:
        return FUSED_SUMS if self.settings.weight_bits == 8 else ()

    @functools.cached_property
    def cpu_weights(self) -> Any:
        if self.settings.weight_bits == 32:
            return self.weights
        return jax.device_put(gru.with_kernels(jax.device_get(self.weights), RoundedKernel.of))

    def expected_weights(self) -> Any:
        return gru.weight_shapes(self.settings)

    def init(self) -> Any:
        settings, zero = self.settings, np.zeros((), np.float32)
        state = {"hidden": list(gru.first_state(settings, 1)[:, 0]), "turns": zero}
        if settings.head != "mixture":
            return state | {"past": np.full(settings.taps, mulaw.CODES // 2, np.float32)}
        past, powers = (np.zeros(shape, np.float32) for shape in (settings.taps, mixture.POWERS))
        return state | {"past": past, "powers": powers, "last": zero}

    def _sample(self, state: Any, now: Any) -> tuple[Any, jax.Array]:
        """Generates one sample. All arithmetic is here, so rounding is independent of blocks."""
        settings, (controls, noise) = self.settings, now
        turns, waves, y = state["turns"], jnp.zeros(0), controls.get("y")
        if settings.pitches:
            low, high = settings.pitches
            y = jnp.clip((controls["pitch"] - low) * (1 / (high - low)), 0, 1)
        if settings.harmonics:
            speed = gru.turns_per_sample(settings, controls["pitch"])
            waves = gru.harmonics_of(settings, turns, speed)
            turns = turns + speed - jnp.floor(turns + speed)
        draw = self._from_mixture if settings.head == "mixture" else self._from_codes
        after, sample = draw(state, jnp.stack([controls["x"], y]), waves, noise)
        return after | {"turns": turns}, settings.gain * sample

    def _from_codes(self, state: Any, place: Any, waves: Any, noise: Any) -> tuple[Any, jax.Array]:
        inputs = gru.inputs_of(self.settings, state["past"], place, waves)
        outputs, hidden = gru.advance(self.settings, self.weights, inputs, state["hidden"])
        sample = gru.draw(self.settings, outputs, noise[0])
        past = jnp.concatenate([state["past"][1:], dsp.mulaw_encode(sample)[None]])
        return {"hidden": hidden, "past": past}, sample

    def _from_mixture(
        self, state: Any, place: Any, waves: Any, noise: Any
    ) -> tuple[Any, jax.Array]:
        settings, past, powers = self.settings, state["past"], state["powers"]
        inputs = gru.mixture_inputs(past, powers, place)
        outputs, hidden = gru.advance(settings, self.weights, inputs, state["hidden"])
        prediction = mixture.predict(outputs, past, powers)
        drawn = mixture.draw(prediction, noise, settings.temperature)
        sample = last = drawn + mixture.EMPHASIS * state["last"]
        if settings.harmonics:
            sample += jnp.sum(jnp.exp(prediction.log_amplitudes) * waves)
        after = {
            "hidden": hidden,
            "past": jnp.concatenate([past[1:], drawn[None]]),
            "powers": mixture.next_powers(powers, drawn, past[-1]),
            "last": last,
        }
        return after, sample

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        voice = self
        if self.settings.weight_bits == 8:
            voice = dataclasses.replace(self, weights=gru.with_kernels(self.weights, gru.rounded))
        return jax.lax.scan(voice._sample, state, (controls, noise))
