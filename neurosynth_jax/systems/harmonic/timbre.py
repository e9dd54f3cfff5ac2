"""What the numbers of `timbre` mean. All zeros is the average instrument, without details."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.systems.harmonic.settings import Settings

PITCH_CENTRE, PITCH_UNIT = 60.0, 24.0
_FADE_SEMITONES = 3.0
_KEPT_AFAR = 0.5


class Timbre(NamedTuple):
    """Each part is [..., size]. Levels are natural logarithms of amplitude."""

    shared: jax.Array  # The latent of the instrument.
    own: jax.Array  # The latent of the note.
    level: jax.Array
    home: jax.Array  # The pitch at which the note was found, in `PITCH_UNIT`s from the centre.
    attack: jax.Array  # ln of the length of the opening ramp.
    span: jax.Array  # ln of the seconds over which the details unfold.
    level_terms: jax.Array
    phase_terms: jax.Array  # In turns.
    noise_terms: jax.Array
    mode_amplitudes: jax.Array
    mode_decays: jax.Array  # ln of the rates.


def sizes(settings: Settings) -> list[int]:
    terms = map(sum, (settings.level_terms, settings.phase_terms, settings.noise_terms))
    modes = settings.modes
    return [settings.shared_size, settings.own_size, 1, 1, 1, 1, *terms, modes, modes]


def _split(values: jax.Array, counts: Sequence[int]) -> list[jax.Array]:
    edges = itertools.pairwise([0, *itertools.accumulate(counts)])
    return [values[..., start:end] for start, end in edges]


def unpack(settings: Settings, timbre: jax.Array) -> Timbre:
    return Timbre(*_split(timbre, sizes(settings)))


def from_latent(settings: Settings, shared: np.ndarray) -> np.ndarray:
    """The timbre of an instrument as a whole."""
    return np.pad(shared, (0, sum(sizes(settings)) - len(shared))).astype(np.float32)


def faded(timbre: Timbre, pitch: jax.Array) -> Timbre:
    """For [frames] pitches. Away from home, less counts of what is peculiar to the one note."""
    distance = (pitch[:, None] - (PITCH_CENTRE + PITCH_UNIT * timbre.home)) * (1 / _FADE_SEMITONES)
    share = _KEPT_AFAR + (1 - _KEPT_AFAR) * jnp.exp(-(distance**2))
    peculiar = ("own", "level_terms", "phase_terms", "noise_terms", "mode_amplitudes")
    return timbre._replace(**{name: share * getattr(timbre, name) for name in peculiar})


def over_time(
    terms: jax.Array, counts: Sequence[int], progress: jax.Array, *, width: int, first: int = 0
) -> jax.Array:
    """Σⱼ terms[j, k] · cos((first + j) π · progress), as [frames, slices, width].

    `terms` is [frames, Σ counts], and `progress` [frames, slices], from 0 to 1.
    """
    if not counts:
        return jnp.zeros((*progress.shape, width))
    rows = [jnp.pad(row, ((0, 0), (0, width - row.shape[1]))) for row in _split(terms, counts)]
    orders = np.pi * np.arange(first, first + len(counts), dtype=np.float32)
    return jnp.cos(progress[..., None] * orders[None, None]) @ jnp.stack(rows, axis=1)
