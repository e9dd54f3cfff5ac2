"""Sinusoidal synthesis from controls at a frame rate.

Each call goes on from a state, so any split of the frames gives the same sound. A frame's `hop`
samples move from the frame before it to that frame: frequencies in a straight line, amplitudes
along half a Hann window. The audio therefore lags its controls by `hop` samples.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.sine import polynomial_sine

_VALUES_IN_CACHE = 200_000  # Sines worked on at once. Beyond a CPU's cache it is six times slower.


class Oscillators(NamedTuple):
    """Where the last frame left off. Harmonics share one phase and frequency, of shape [1]."""

    phase_turns: jax.Array
    frequency_hz: jax.Array
    amplitudes: jax.Array  # [partials]
    shift_turns: jax.Array


def silent_bank(partials: int) -> Oscillators:
    return Oscillators(*[jnp.zeros(partials)] * 4)


def silent_harmonics(harmonics: int) -> Oscillators:
    return Oscillators(jnp.zeros(1), jnp.zeros(1), jnp.zeros(harmonics), jnp.zeros(1))


def oscillator_bank(
    state: Oscillators,
    frequency_hz: jax.Array,
    amplitudes: jax.Array,
    *,
    sample_rate: int,
    hop: int,
    shift_turns: jax.Array | None = None,
    keep_phase: jax.Array | None = None,
) -> tuple[Oscillators, jax.Array]:
    """The next state, and the sum of sines [frames · hop], from two of [frames, partials].

    A partial is silent while it is at or above Nyquist. `shift_turns` [frames, partials] is
    added to the running phases, and those start again from zero where `keep_phase` [frames] is 0.
    """
    chex.assert_equal_shape([frequency_hz, amplitudes])
    multiples = np.ones(amplitudes.shape[1], np.float32)
    return _synthesize(
        state, frequency_hz, amplitudes, multiples, sample_rate, hop, shift_turns, keep_phase
    )


def harmonic_synth(
    state: Oscillators, f0_hz: jax.Array, amplitudes: jax.Array, *, sample_rate: int, hop: int
) -> tuple[Oscillators, jax.Array]:
    """`oscillator_bank` at 1, 2, 3, … times `f0_hz` [frames] (Engel et al., DDSP, 2020)."""
    chex.assert_shape(amplitudes, (len(f0_hz), None))
    multiples = np.arange(1, amplitudes.shape[1] + 1, dtype=np.float32)
    return _synthesize(state, f0_hz[:, None], amplitudes, multiples, sample_rate, hop)


def below_nyquist(f0_hz: jax.Array, amplitudes: jax.Array, *, sample_rate: int) -> jax.Array:
    """Harmonic amplitudes [frames, harmonics], with zeros for those that would alias."""
    multiples = np.arange(1, amplitudes.shape[1] + 1, dtype=np.float32)
    return jnp.where(f0_hz[:, None] * multiples[None] < sample_rate / 2, amplitudes, 0)


def _wrap(turns: jax.Array) -> jax.Array:
    return turns - jnp.floor(turns)


def _with_previous(previous: jax.Array, frames: jax.Array) -> jax.Array:
    """[frames, size] to [frames, 2, size]: the frame before, and the frame."""
    return jnp.stack([jnp.concatenate([previous[None], frames[:-1]]), frames], axis=1)


def _synthesize(
    state: Oscillators,
    frequency_hz: jax.Array,
    amplitudes: jax.Array,
    multiples: np.ndarray,
    sample_rate: int,
    hop: int,
    shift_turns: jax.Array | None = None,
    keep_phase: jax.Array | None = None,
) -> tuple[Oscillators, jax.Array]:
    # Times the reciprocal, because runtimes round a division differently and phases drift apart.
    speeds = _with_previous(state.frequency_hz, frequency_hz) * np.float32(1 / sample_rate)
    advances = _wrap((speeds[:, 0] + speeds[:, 1]) * (hop / 2))
    # A running sum would outgrow float32 within seconds, so the phase is wrapped at every frame.
    keep = jnp.ones(len(advances)) if keep_phase is None else keep_phase

    def advance(
        phase: jax.Array, frame: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        return _wrap(phase * frame[0] + frame[1]), phase * frame[0]

    last, phases = jax.lax.scan(advance, state.phase_turns, (keep, advances))
    if shift_turns is not None:
        shifts = _with_previous(state.shift_turns, shift_turns)
        phases += shifts[:, 0]
        # The shorter way round, since a whole turn is no change.
        speeds += ((_wrap(shifts[:, 1] - shifts[:, 0] + 0.5) - 0.5) * (1 / hop))[:, None]
        state = state._replace(shift_turns=shift_turns[-1])
    samples = np.arange(hop, dtype=np.float32)[None]
    rise = 0.5 - 0.5 * np.cos(np.pi * samples[0] / hop)

    @jax.checkpoint
    def one_frame(frame: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        phase, speed, ends = frame
        start = _wrap(phase * multiples)[:, None]
        first = (speed[0] * multiples)[:, None]
        change = ((speed[1] - speed[0]) * multiples)[:, None] * (samples / hop)
        sines = polynomial_sine(start + (first + 0.5 * change) * samples)
        audible = jnp.where(jnp.abs(first + change) < 0.5, sines, 0)
        # An accelerator's default of bfloat16 would add noise to every sine.
        before, after = jnp.matmul(ends, audible, precision="highest")
        return before + (after - before) * rise

    frames = (phases, speeds, _with_previous(state.amplitudes, amplitudes))
    at_once = max(_VALUES_IN_CACHE // (len(multiples) * hop), 1)
    audio = jax.lax.map(one_frame, frames, batch_size=at_once)
    return Oscillators(last, frequency_hz[-1], amplitudes[-1], state.shift_turns), audio.reshape(-1)
