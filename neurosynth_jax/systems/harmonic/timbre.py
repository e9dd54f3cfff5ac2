"""The layout of the `timbre` vector. All zeros is the average instrument, without details."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.sine import polynomial_cosine
from neurosynth_jax.systems.harmonic.settings import Settings

PITCH_CENTRE, PITCH_UNIT = 60.0, 24.0
AT_HOME_SEMITONES = 0.8
_FADE_SEMITONES = 2.0
_KEPT_AFAR = 0.35


class Timbre(NamedTuple):
    """Each part is [..., size]. Levels are natural logarithms of amplitude."""

    shared: jax.Array  # The latent of the instrument.
    own: jax.Array  # The latent of the note.
    level: jax.Array
    home: jax.Array  # The note's original pitch, in `PITCH_UNIT`s from `PITCH_CENTRE`.
    attack: jax.Array  # ln of the attack's length over the default.
    span: jax.Array  # ln of the seconds over which the details unfold.
    level_terms: jax.Array
    phase_terms: jax.Array  # In turns.
    noise_terms: jax.Array
    mode_amplitudes: jax.Array
    mode_decays: jax.Array  # ln of the rates.
    modulation_times: jax.Array  # ln of the seconds of its clock's knee, release and end.
    modulation_counts: jax.Array
    modulation_terms: jax.Array
    equalizer: jax.Array


def sizes(settings: Settings) -> list[int]:
    terms = map(sum, (settings.level_terms, settings.phase_terms, settings.noise_terms))
    modes = settings.modes
    modulation = [3, settings.phased_partials] if settings.full_band else [0, 0]
    later = [*modulation, 2 * settings.modulation_terms, settings.equalizer_bands]
    return [settings.shared_size, settings.own_size, 1, 1, 1, 1, *terms, modes, modes, *later]


def _split(values: jax.Array, counts: Sequence[int]) -> list[jax.Array]:
    edges = itertools.pairwise([0, *itertools.accumulate(counts)])
    return [values[..., start:end] for start, end in edges]


def unpack(settings: Settings, timbre: Any) -> Timbre:
    return Timbre(*_split(timbre, sizes(settings)))


def from_latent(
    settings: Settings, latent: np.ndarray, *, level: float = 0, home: float = PITCH_CENTRE
) -> np.ndarray:
    """A timbre without details, from a shared latent or a whole one."""
    timbre = np.zeros(sum(sizes(settings)), np.float32)
    timbre[: len(latent)] = latent
    timbre[settings.latent_size :][:2] = level, (home - PITCH_CENTRE) / PITCH_UNIT
    return timbre


def semitones_from_home(timbre: Timbre, pitch: jax.Array) -> jax.Array:
    """[frames, 1], for [frames] pitches."""
    semitones = pitch[:, None] - (PITCH_CENTRE + PITCH_UNIT * timbre.home)
    if timbre.modulation_terms.shape[-1]:  # Its fit takes the note's own vibrato to be at home.
        return semitones - jnp.clip(semitones, -AT_HOME_SEMITONES, AT_HOME_SEMITONES)
    return semitones


def nearness(timbre: Timbre, pitch: jax.Array, lasting: jax.Array | float = 1) -> jax.Array:
    """The weight [frames, 1] of a note's own latent and details, which is 1 at its home pitch.

    Away from that pitch it falls to `lasting` times about a third.
    """
    kept, distance = _KEPT_AFAR * lasting, semitones_from_home(timbre, pitch)
    return kept + (1 - kept) * jnp.exp(-((distance * (1 / _FADE_SEMITONES)) ** 2))


def over_time(
    terms: jax.Array, counts: Sequence[int], progress: jax.Array, *, width: int, first: int = 0
) -> jax.Array:
    """Σⱼ terms[j, k] · cos((first + j) π · progress), as [frames, slices, width].

    `terms` is [frames or 1, Σ counts], and `progress` [frames, slices], from 0 to 1.
    """
    if not counts:
        return jnp.zeros((*progress.shape, width))
    rows = [jnp.pad(row, ((0, 0), (0, width - row.shape[1]))) for row in _split(terms, counts)]
    orders = 0.5 * np.arange(first, first + len(counts), dtype=np.float32)
    waves = polynomial_cosine(progress[..., None] * orders[None, None])
    table = jnp.stack(rows, axis=1)
    # Some of these sums are phases, for which an accelerator's default of bfloat16 is too coarse.
    return jnp.matmul(waves, table[0] if len(table) == 1 else table, precision="highest")
