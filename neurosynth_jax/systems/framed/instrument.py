"""A trained framed PCINR as an instrument: one frame of its controls gives one stretch."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.dsp.arrays import zeros
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import CpuTuned, MaskedEncoding
from neurosynth_jax.instrument.controls import Control, Controls
from neurosynth_jax.instrument.precision import in_32_bits
from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.framed import inversion
from neurosynth_jax.systems.framed.first_layer import Sines
from neurosynth_jax.systems.framed.losses import ENCODING_SNR_WEIGHT, stretch_loss
from neurosynth_jax.systems.framed.model import Timbre, initial_params, network
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH, Settings

_OVERLAP = SPAN - STRETCH
_FADE_IN = np.sin(np.pi / 2 * (np.arange(_OVERLAP, dtype=np.float32) + 0.5) / _OVERLAP) ** 2
STRETCHES_AT_ONCE = 4
_ROUNDS, _GAIN_STEPS, _PRIOR_ROUNDS, _TIMBRE_STEPS = 24, 12, 5, 16
_LONGEST_STEP = 3.0
_GAIN_BOUND, _TIMBRE_BOUND = 1e4, 100.0
_DEFAULT_HZ = 220


class FramedInstrument(Instrument, CpuTuned, MaskedEncoding):
    """The framed PCINR. Its only weights are the `network`, as it keeps no training sound."""

    system = "framed"
    settings_type = Settings
    hop = STRETCH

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
            ),
            Control(
                name="gains",
                minimum=-_GAIN_BOUND,
                maximum=_GAIN_BOUND,
                default=gains.ravel(),
                description=f"for {s.frames} frames in turn, each unit's cosine and then its sine",
            ),
            Control(
                name="timbre",
                minimum=-_TIMBRE_BOUND,
                maximum=_TIMBRE_BOUND,
                default=np.zeros(s.timbre_size, np.float32),
                description="the latents of the trained layers: the stretch's, then each frame's",
            ),
        )
        return {control.name: control for control in declared}

    def expected_weights(self) -> Any:
        initialize = functools.partial(initial_params, self.settings)
        return {"network": shapes_of(initialize)}

    def init(self) -> Any:
        return {"tail": zeros(_OVERLAP), "started": zeros()}

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        def decode(frame: dict[str, jax.Array]) -> Any:
            code = _from_controls(self.settings, frame)
            return network(self.settings).apply({"params": self.weights["network"]}, *code)

        heads, bodies, tails = jnp.split(map_examples(decode, controls), [_OVERLAP, STRETCH], 1)
        # The first stretch has none before it to fade from.
        before = jnp.vstack([state["tail"][None] + (1 - state["started"]) * heads[:1], tails[:-1]])
        audio = jnp.hstack([before + _FADE_IN[None] * (heads - before), bodies])
        return {"tail": tails[-1], "started": jnp.ones(())}, audio.ravel()

    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        return (self.encode_trusted(sound, np.broadcast_to(True, len(sound))) for sound in sounds)

    @in_32_bits
    def encode_trusted(
        self, sound: np.ndarray, mask: np.ndarray, *, estimated: bool = False
    ) -> Controls:
        known = np.broadcast_to(True, len(sound)) if estimated else mask
        starts, declared = range(0, len(sound), STRETCH), self.controls
        code = {n: np.empty((len(starts), *x.shape), np.float32) for n, x in declared.items()}
        firsts = range(0, len(starts), STRETCHES_AT_ONCE)
        for first in progress_bar(firsts, desc="Encoding", unit="block"):
            rows = range(first, first + STRETCHES_AT_ONCE)
            # Past the end nothing is trusted, so a sound that is cut off need not fall silent.
            batch = (
                np.stack([fit_length(x[row * STRETCH :], SPAN) for row in rows])
                for x in (sound, known, mask)
            )
            encode = quick_jit(encode_stretches, 0)
            for name, values in encode(self.settings, self.weights["network"], *batch).items():
                code[name][first : rows.stop] = declared[name].limit(values)[: len(starts) - first]
        return code


def _from_controls(settings: Settings, frame: dict[str, jax.Array]) -> tuple[Sines, Timbre]:
    cycles = jnp.round(frame["frequencies"] / settings.hz_per_cycle)
    stretch, frames = jnp.split(frame["timbre"], [settings.latent_size])
    return (
        Sines(cycles, frame["gains"].reshape(settings.frames, 2, -1)),
        Timbre(stretch, frames.reshape(settings.frames, -1)),
    )


def encode_stretches(
    settings: Settings, params: Any, audio: jax.Array, known: jax.Array, trusted: jax.Array
) -> Any:
    """The controls of [stretches, SPAN] audio. Only `trusted` samples count in the end.

    The `known` ones, which include them, choose the frequencies and give the search its start.
    """

    def encode(stretch: tuple[jax.Array, jax.Array, jax.Array]) -> dict[str, jax.Array]:
        audio, known, trusted = stretch
        sines = inversion.find_sines(settings, audio, known, rounds=_ROUNDS, steps=_GAIN_STEPS)
        refit = functools.partial(inversion.refit_with_prior, audio, known, trusted, _PRIOR_ROUNDS)
        has_gap = jnp.any(trusted[1:] & ~trusted[:-1])
        sines = jax.lax.cond(has_gap, refit, lambda same: same, sines)
        timbre, _ = inversion.find_timbre(
            settings,
            params,
            sines,
            audio,
            trusted,
            steps=_TIMBRE_STEPS,
            loss=functools.partial(stretch_loss, snr_weight=ENCODING_SNR_WEIGHT),
            longest_step=_LONGEST_STEP,
        )
        return {
            "frequencies": sines.cycles * settings.hz_per_cycle,
            "gains": sines.gains.ravel(),
            "timbre": jnp.concatenate([timbre.stretch, timbre.frames.ravel()]),
        }

    return map_examples(encode, (audio, known, trusted))
