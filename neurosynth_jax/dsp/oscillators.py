"""Sinusoidal synthesis from controls at a frame rate."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.arrays import as_float32, check_axes, check_rate, check_signal, zeros
from neurosynth_jax.dsp.sine import polynomial_cosine, polynomial_sine
from neurosynth_jax.errors import check_count

_VALUES_IN_CACHE = 200_000  # Sines worked on at once. Beyond a CPU's cache it is six times slower.
_GROUP, _FEWEST_GROUPED = 32, 128  # Partials.


class Oscillators(NamedTuple):
    """Where the last frame left off. Harmonics share one phase and frequency, of shape [1]."""

    phase_turns: jax.Array
    frequency_hz: jax.Array
    amplitudes: jax.Array  # [partials]
    shift_turns: jax.Array


def harmonic_synth(
    f0_hz: jax.Array, amplitudes: jax.Array, *, sample_rate: int, hop: int
) -> jax.Array:
    """`oscillator_bank` at 1, 2, 3, … times a fundamental (Engel et al., DDSP, 2020).

    Args:
        f0_hz: [frames].
        amplitudes: [frames, harmonics], linear.
        sample_rate: In Hz.
        hop: Samples in a frame.

    Returns:
        [frames · hop].

    >>> f0_hz, amplitudes = jnp.linspace(220, 440, 250), jnp.full((250, 8), 0.1)
    >>> dsp.harmonic_synth(f0_hz, amplitudes, sample_rate=16_000, hop=64).shape
    (16000,)
    """
    check_axes("f0_hz", f0_hz, "frames")
    check_axes("amplitudes", amplitudes, len(f0_hz), "harmonics")
    state, f0_hz, amplitudes = _begun(jnp.asarray(f0_hz)[:, None], amplitudes)
    return harmonic_synth_step(state, f0_hz[:, 0], amplitudes, sample_rate=sample_rate, hop=hop)[1]


def oscillator_bank(
    frequency_hz: jax.Array, amplitudes: jax.Array, *, sample_rate: int, hop: int
) -> jax.Array:
    """A sum of sines that start at phase 0 (McAulay and Quatieri, 1986).

    Frame k holds the values at sample k·hop, and the last frame is held to the end. Between
    frames, frequencies move in a straight line and amplitudes along half a Hann window. A partial
    is silent while it is at or above Nyquist. Phase stays exact at any length.

    Args:
        frequency_hz: [frames, partials].
        amplitudes: [frames, partials], linear.
        sample_rate: In Hz.
        hop: Samples in a frame.

    Returns:
        [frames · hop].

    >>> bell_hz = jnp.tile(jnp.array([440.0, 1213.0]), (100, 1))
    >>> dsp.oscillator_bank(bell_hz, jnp.full((100, 2), 0.3), sample_rate=16_000, hop=64).shape
    (6400,)
    """
    check_axes("frequency_hz", frequency_hz, "frames", "partials")
    check_axes("amplitudes", amplitudes, *frequency_hz.shape)
    begun = _begun(frequency_hz, amplitudes)
    return oscillator_bank_step(*begun, sample_rate=sample_rate, hop=hop)[1]


def _begun(frequency_hz: jax.Array, amplitudes: jax.Array) -> tuple[Oscillators, Any, Any]:
    """A state that stands at the first frame, and the frames that follow it."""
    frequency_hz, amplitudes = (jnp.asarray(x, jnp.float32) for x in (frequency_hz, amplitudes))
    phases = zeros(frequency_hz.shape[1])
    state = Oscillators(phases, frequency_hz[0], amplitudes[0], phases)
    later_hz, later = (jnp.concatenate([x[1:], x[-1:]]) for x in (frequency_hz, amplitudes))
    return state, later_hz, later


def harmonic_synth_init(harmonics: int) -> Oscillators:
    """The silent state before the first `harmonic_synth_step`.

    >>> dsp.harmonic_synth_init(8).amplitudes.shape
    (8,)
    """
    return Oscillators(zeros(1), zeros(1), zeros(harmonics), zeros(1))


def harmonic_synth_step(
    state: Oscillators, f0_hz: jax.Array, amplitudes: jax.Array, *, sample_rate: int, hop: int
) -> tuple[Oscillators, jax.Array]:
    """`harmonic_synth` block by block: the next state, and audio [frames · hop].

    Any split of the frames gives the same sound. It lags the controls by `hop` samples.

    >>> state, controls = dsp.harmonic_synth_init(8), (jnp.full(4, 220.0), jnp.ones((4, 8)))
    >>> state, block = dsp.harmonic_synth_step(state, *controls, sample_rate=16_000, hop=64)
    >>> block.shape
    (256,)
    """
    check_axes("amplitudes", amplitudes, len(f0_hz), len(state.amplitudes))
    multiples = np.arange(1, amplitudes.shape[1] + 1, dtype=np.float32)
    return _synthesize(state, f0_hz[:, None], amplitudes, multiples, sample_rate, hop)


def oscillator_bank_init(partials: int) -> Oscillators:
    """The silent state before the first `oscillator_bank_step`.

    >>> dsp.oscillator_bank_init(3).phase_turns.shape
    (3,)
    """
    return Oscillators(*[zeros(partials)] * 4)


def oscillator_bank_step(
    state: Oscillators,
    frequency_hz: jax.Array,
    amplitudes: jax.Array,
    *,
    sample_rate: int,
    hop: int,
    shift_turns: jax.Array | None = None,
    keep_phase: jax.Array | None = None,
) -> tuple[Oscillators, jax.Array]:
    """`oscillator_bank` block by block: the next state, and audio [frames · hop].

    Any split of the frames gives the same sound. It lags the controls by `hop` samples.

    Args:
        shift_turns: [frames, partials], added to the running phases. A turn is 2π.
        keep_phase: [frames]. Where it is 0 rather than 1, the running phases restart from zero.

    >>> state, controls = dsp.oscillator_bank_init(2), (jnp.full((4, 2), 220.0), jnp.ones((4, 2)))
    >>> state, block = dsp.oscillator_bank_step(state, *controls, sample_rate=16_000, hop=64)
    >>> block.shape
    (256,)
    """
    check_axes("amplitudes", amplitudes, *frequency_hz.shape)
    multiples = np.ones(amplitudes.shape[1], np.float32)
    return _synthesize(
        state, frequency_hz, amplitudes, multiples, sample_rate, hop, shift_turns, keep_phase
    )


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
    check_rate(sample_rate)
    check_count("hop", hop)
    frequency_hz, amplitudes = as_float32(frequency_hz), as_float32(amplitudes)
    check_signal("amplitudes", amplitudes)
    # Times the reciprocal, because runtimes round a division differently and phases drift apart.
    speeds = _with_previous(state.frequency_hz, frequency_hz) * np.float32(1 / sample_rate)
    advances = _wrap((speeds[:, 0] + speeds[:, 1]) * (hop / 2))
    # A running sum would outgrow float32 within seconds, so the phase is wrapped at every frame.
    keep = jnp.ones(len(advances), jnp.float32) if keep_phase is None else as_float32(keep_phase)

    def advance(
        phase: jax.Array, frame: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        return _wrap(phase * frame[0] + frame[1]), phase * frame[0]

    last, phases = jax.lax.scan(advance, state.phase_turns, (keep, advances))
    if shift_turns is not None:
        shift_turns = as_float32(shift_turns)
        shifts = _with_previous(state.shift_turns, shift_turns)
        phases += shifts[:, 0]
        # The shorter way round, since a whole turn is no change.
        speeds += ((_wrap(shifts[:, 1] - shifts[:, 0] + 0.5) - 0.5) * (1 / hop))[:, None]
        state = state._replace(shift_turns=shift_turns[-1])
    ends = _with_previous(state.amplitudes, amplitudes)
    if len(multiples) < _FEWEST_GROUPED:
        audio = _sum_sines(phases, speeds, ends, multiples, hop)
    else:
        audio = _sum_audible_groups(phases, speeds, ends, multiples, hop)
    return Oscillators(last, frequency_hz[-1], amplitudes[-1], state.shift_turns), audio


def _sum_audible_groups(
    phases: jax.Array, speeds: jax.Array, ends: jax.Array, multiples: np.ndarray, hop: int
) -> jax.Array:
    """`_sum_sines`, at no cost for groups of partials that stay above Nyquist."""

    def in_groups(x: jax.Array, filler: float) -> jax.Array:
        x = jnp.broadcast_to(x, (*x.shape[:-1], len(multiples)))
        padding = [(0, 0)] * (x.ndim - 1) + [(0, -len(multiples) % _GROUP)]
        x = jnp.pad(x, padding, constant_values=filler)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, _GROUP), -2, 0)

    def add(audio: jax.Array, group: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        phases, speeds, ends, multiples = group
        turns = speeds * multiples[None, None]
        is_audible = jnp.min(jnp.maximum(turns.min(axis=1), -turns.max(axis=1))) < 0.5
        return jax.lax.cond(
            is_audible,
            lambda: audio + _sum_sines(phases, speeds, ends, multiples, hop),
            lambda: audio,
        ), None

    groups = tuple(map(in_groups, (phases, speeds, ends, jnp.asarray(multiples)), (0, 1, 0, 1)))
    return jax.lax.scan(add, jnp.zeros(len(phases) * hop, jnp.float32), groups)[0]


def _sum_sines(
    phases: jax.Array, speeds: jax.Array, ends: jax.Array, multiples: Any, hop: int
) -> jax.Array:
    """Audio from each frame's first phases, and the speeds and amplitudes at its two ends."""

    @jax.checkpoint
    def one_frame(phase: jax.Array, speed: jax.Array, ends: jax.Array) -> jax.Array:
        start, speed_change = _wrap(phase * multiples), (speed[1] - speed[0]) * multiples
        return _frame_of_sines(hop, start, speed[0] * multiples, speed_change, ends)

    # Equal runs of frames, since a remainder would be compiled again.
    frames = len(phases)
    runs = -(-frames // max(_VALUES_IN_CACHE // (len(multiples) * hop), 1))
    if runs <= 1:
        return jax.vmap(one_frame)(phases, speeds, ends).reshape(-1)

    def in_runs(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, [(0, -frames % runs)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(runs, -1, *x.shape[1:])

    given = tuple(map(in_runs, (phases, speeds, ends)))
    return jax.lax.map(lambda run: jax.vmap(one_frame)(*run), given).reshape(-1)[: frames * hop]


def _rise(hop: int) -> np.ndarray:
    return 0.5 - 0.5 * np.cos(np.pi * np.arange(hop, dtype=np.float32) / hop)


def _phases(
    hop: int, start: jax.Array, speed: jax.Array, speed_change: jax.Array
) -> tuple[Any, Any]:
    """[partials, hop] phases in turns, and whether each is below Nyquist."""
    samples = np.arange(hop, dtype=np.float32)[None]
    so_far = speed_change[:, None] * (samples / hop)
    turns = start[:, None] + (speed[:, None] + 0.5 * so_far) * samples
    return turns, jnp.abs(speed[:, None] + so_far) < 0.5


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _frame_of_sines(
    hop: int, start: jax.Array, speed: jax.Array, speed_change: jax.Array, ends: jax.Array
) -> jax.Array:
    """[hop] samples, from each partial's first phase and speed, and that speed's change."""
    turns, audible = _phases(hop, start, speed, speed_change)
    # An accelerator's default of bfloat16 would add noise to every sine.
    before, after = jnp.matmul(
        ends, jnp.where(audible, polynomial_sine(turns), 0), precision="highest"
    )
    return before + (after - before) * _rise(hop)


@_frame_of_sines.defjvp
def _frame_jvp(hop: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The JVP of `_frame_of_sines`, as fast products with constants that all frames share."""
    (*phase_dots, ends_dot), ends, rise = tangents, primals[3], _rise(hop)
    turns, audible = _phases(hop, *primals[:3])
    sines = jnp.where(audible, polynomial_sine(turns), 0)
    amplitudes = ends[0][:, None] + (ends[1] - ends[0])[:, None] * rise[None]
    slopes = jnp.where(audible, math.tau * polynomial_cosine(turns), 0) * amplitudes
    samples = np.arange(hop, dtype=np.float32)
    powers = np.stack([samples**0, samples, samples**2 / (2 * hop)])
    turns_dot = jnp.matmul(jnp.stack(phase_dots, axis=1), powers, precision="highest")
    amplitudes_dot = jnp.matmul(ends_dot.T, np.stack([1 - rise, rise]), precision="highest")
    audio_dot = jnp.sum(sines * amplitudes_dot + slopes * turns_dot, axis=0)
    # Masking again keeps the product in the kernel of the sines, and out of the slower sum.
    return jnp.sum(jnp.where(audible, sines * amplitudes, 0), axis=0), audio_dot
