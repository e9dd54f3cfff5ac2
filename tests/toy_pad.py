"""An instrument with `x` and `y`: a sine whose frequency and level they set."""

import dataclasses

import numpy as np

from neurosynth_jax import Control, Instrument, dsp


@dataclasses.dataclass(frozen=True)
class Settings:
    sample_rate: int = 8000


class Pad(Instrument):
    system, settings_type = "pad", Settings
    hop = latency = 32

    @property
    def controls(self):
        shared = {"unit": "", "minimum": 0, "maximum": 1, "default": np.array(0.5, np.float32)}
        return {name: Control(name=name, **shared) for name in "xy"}

    def init(self):
        return dsp.harmonic_synth_init(1)

    def step(self, state, controls, noise):
        f0_hz, level = 200 + 400 * controls["x"], 0.5 * controls["y"][:, None]
        return dsp.harmonic_synth_step(state, f0_hz, level, sample_rate=8000, hop=self.hop)


PAD = Pad(Settings(), {})
