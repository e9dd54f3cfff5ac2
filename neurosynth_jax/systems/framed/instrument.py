"""A trained framed PCINR as an instrument: one frame of its controls gives one stretch."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.dsp.arrays import zeros
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Continuous, CpuTuned, Encoding
from neurosynth_jax.instrument.controls import Control, Controls, take_frames
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.instrument.stream import frame_noise
from neurosynth_jax.io import limits
from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.precision import in_32_bits
from neurosynth_jax.systems import load
from neurosynth_jax.systems.framed import bands, encoding
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer
from neurosynth_jax.systems.framed.model import initial_params, network, network_inputs
from neurosynth_jax.systems.framed.morphing import blend_sines
from neurosynth_jax.systems.framed.settings import LEVEL_FRAMES, SPAN, STRETCH, Settings

_OVERLAP = SPAN - STRETCH
_FADE_IN = np.sin(np.pi / 2 * (np.arange(_OVERLAP, dtype=np.float32) + 0.5) / _OVERLAP) ** 2
_GAIN_BOUND, _TIMBRE_BOUND = 1e4, 100.0
_DEFAULT_HZ = 220
_RATES = 16_000, 48_000  # At which a model runs for a recording, unless its own lies outside.
_load = functools.cache(load)


class FramedInstrument(Instrument, CpuTuned, Encoding, Continuous):
    """The framed PCINR. Its only weights are the `network`, as it keeps no training sound."""

    system = "framed"
    settings_type = Settings
    hop = STRETCH
    keeps_channels = True

    @property
    def controls(self) -> dict[str, Control]:
        s = self.settings
        harmonics, nyquist = np.arange(1, s.units + 1), s.sample_rate / 2
        hz = harmonics * round(_DEFAULT_HZ / s.hz_per_cycle) * s.hz_per_cycle
        gains = np.zeros((s.frames, 2, s.units), np.float32)
        gains[:, 1] = 0.1 / harmonics**2 * (hz < nyquist)
        declared = (
            Control(
                name="frequencies",
                unit="Hz",
                minimum=0,
                maximum=nyquist,
                default=np.minimum(hz, nyquist).astype(np.float32),
                description=f"of the first layer's units, in steps of {s.hz_per_cycle:g} Hz",
                slots=s.most_units,
            ),
            Control(
                name="gains",
                minimum=-_GAIN_BOUND,
                maximum=_GAIN_BOUND,
                default=gains.ravel(),
                description=f"for {s.frames} frames in turn, each unit's cosine and then its sine",
                slots=s.most_units,
            ),
            Control(
                name="timbre",
                unit="dBFS",
                minimum=bands.FLOOR_DB,
                maximum=_TIMBRE_BOUND,
                default=np.full(s.timbre_size, bands.FLOOR_DB, np.float32),
                description=f"for {LEVEL_FRAMES} frames in turn, the noise in {s.bands} bands",
            )
            if s.bands
            else Control(
                name="timbre",
                minimum=-_TIMBRE_BOUND,
                maximum=_TIMBRE_BOUND,
                default=np.zeros(s.timbre_size, np.float32),
                description="the latents of the trained layers: the stretch's, then each frame's",
            ),
        )
        return {control.name: control for control in declared}

    @property
    def noise_size(self) -> int:
        return SPAN if self.settings.bands else 0

    def expected_weights(self) -> Any:
        initialize = functools.partial(initial_params, self.settings)
        return {"network": shapes_of(initialize)}

    def init(self) -> Any:
        return {"tail": zeros(_OVERLAP), "started": zeros()}

    def spans(self, controls: Any, noise: jax.Array) -> jax.Array:
        """[frames, SPAN]: the audio of each stretch on its own."""

        def decode(frame: Any) -> Any:
            code, noise = frame
            inputs = network_inputs(self.settings, self._sines(code), code["timbre"], noise)
            return network(self.settings).apply({"params": self.weights["network"]}, *inputs)

        return map_examples(decode, (controls, noise))

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        heads, bodies, tails = jnp.split(self.spans(controls, noise), [_OVERLAP, STRETCH], 1)
        # The first stretch has none before it to fade from.
        before = jnp.vstack([state["tail"][None] + (1 - state["started"]) * heads[:1], tails[:-1]])
        audio = jnp.hstack([before + _FADE_IN[None] * (heads - before), bodies])
        return {"tail": tails[-1], "started": jnp.ones(())}, audio.ravel()

    def _sines(self, frame: Any) -> Sines:
        """The first layer's share of one frame of the controls."""
        cycles = frame["frequencies"] / self.settings.hz_per_cycle
        whole = cycles.round()
        if isinstance(cycles, jax.Array):  # They have the gradient of any number.
            whole += cycles - jax.lax.stop_gradient(cycles)
        return Sines(whole, frame["gains"].reshape(self.settings.frames, 2, -1))

    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        for sound in sounds:
            code = encoding.encode(self.settings, self.weights["network"], sound)
            for name, control in self.controls.items():
                code[name].clip(control.minimum, control.maximum, out=code[name])
            yield code

    def for_rate(self, sample_rate: int) -> Instrument:
        """A stretch has as many samples at any rate, so the code grows with that."""
        limits.check_sample_rate(sample_rate)
        own = self.sample_rate
        if sample_rate > own and (name := str(self.about.get("full_band"))) in shipped():
            return _load(shipped()[name]).for_rate(sample_rate)
        rate = min(max(sample_rate, min(own, _RATES[0])), max(own, _RATES[1]))
        numbers = -(-self.settings.stretch_numbers * rate // STRETCH)
        settings = dataclasses.replace(self.settings, sample_rate=rate, numbers_per_second=numbers)
        return self if rate == own else dataclasses.replace(self, settings=settings)

    @in_32_bits
    def sample(
        self,
        curves: Controls,
        *,
        seconds: float,
        sample_rate: int,
        stretch: float,
        transpose: float,
        seed: int,
    ) -> Iterator[np.ndarray]:
        from neurosynth_jax.systems.framed import continuous  # SciPy's signal is slow to import.

        def stretches() -> Iterator[tuple[Sines, np.ndarray]]:
            size = encoding.STRETCHES_AT_ONCE
            for start in range(0, self.frames_in(seconds / stretch), size):
                block = take_frames(curves, start, size)
                parts = quick_jit(_parts, 0)(
                    self.settings, self.weights, block, seed, np.uint32(start)
                )
                sines, added = jax.device_get(parts)
                yield from zip(map(Sines, *sines), added, strict=True)

        ratio = self.sample_rate / sample_rate
        speed_up = ratio * 2 ** (transpose / 12)
        return continuous.sample(stretches(), pace=ratio / stretch, speed_up=speed_up, seed=seed)

    def blend(self, first: Controls, last: Controls, shares: np.ndarray) -> Controls:
        def at(end: Controls, frame: int) -> Sines:
            return self._sines({name: x[frame] for name, x in end.items()})

        sines = [blend_sines(at(first, i), at(last, i), share) for i, share in enumerate(shares)]
        ends, weights = (
            np.stack([first["timbre"], last["timbre"]]),
            np.stack([1 - shares, shares])[..., None],
        )
        if self.settings.bands:  # Levels blend as powers, or a silent band would silence the other.
            timbre = 10 * np.log10(np.sum(weights * 10 ** (ends / 10), axis=0))
        else:
            timbre = np.sum(weights * ends, axis=0)
        code = {
            "frequencies": np.stack([x.cycles for x in sines]) * self.settings.hz_per_cycle,
            "gains": np.stack([x.gains.ravel() for x in sines]),
            "timbre": timbre,
        }
        return {name: control.limit(code[name]) for name, control in self.controls.items()}


def _parts(settings: Settings, weights: Any, curves: Any, seed: int, first: Any) -> Any:
    """Each stretch's sines, and what the trained layers add to them."""
    instrument = FramedInstrument(settings, weights)
    sines = jax.vmap(instrument._sines)(curves)
    spans = instrument.spans(curves, frame_noise(instrument, curves, seed, first))
    return sines, spans - map_examples(lambda x: sine_layer(x.cycles)(x.gains), sines)
