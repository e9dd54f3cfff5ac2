"""The full-band decoder's outputs as a source and a filter, which carry over to unheard pitches.

The lowest harmonics have levels by number, as a source gives them. All harmonics then pass an
envelope over frequency, and fixed resonances that stand for the body and the room.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.systems.tone_transfer.settings import NUMBERED_HARMONICS, Settings

_KNEE_HZ = 500.0  # Bands are even below about this, and logarithmic above.
_NYQUIST_FADE = 0.04  # A share of Nyquist, over which a rising harmonic fades without a click.
_HARMONIC_SLOPE, _NOISE_SLOPE, _NOISE_LEVEL = -5.0, -3.0, -3.0  # Untrained, in nepers.
_HIGHEST_LEVEL = 20.0


def output_count(settings: Settings) -> int:
    return NUMBERED_HARMONICS + settings.envelope_bands + settings.noise_bands


def flat_filters(settings: Settings) -> dict[str, jax.Array]:
    """The fixed filters before training, as ln gains."""
    return {"harmonics": jnp.zeros(settings.resonances), "noise": jnp.zeros(settings.noise_bins)}


def _warp(settings: Settings, hz: Any, xp: Any = jnp) -> Any:
    """Frequency from 0 to 1 at Nyquist, about as the ear spaces it."""
    top_hz = settings.sample_rate / 2
    return xp.log1p(xp.minimum(hz, top_hz) * (1 / _KNEE_HZ)) * (1 / math.log1p(top_hz / _KNEE_HZ))


def _interpolate(table: jax.Array, place: jax.Array) -> jax.Array:
    """Each row of [frames or 1, points] at its own places [frames, count], from 0 to 1."""
    rows, points = table.shape
    position = place * (points - 1)
    below = jnp.minimum(jnp.floor(position), points - 2)
    index = below.astype(jnp.int32) + np.arange(rows, dtype=np.int32)[:, None] * points
    lower, upper = (jnp.take(table.reshape(-1), index + side, mode="clip") for side in (0, 1))
    return lower + (position - below) * (upper - lower)


def gains(
    settings: Settings,
    filters: Any,
    outputs: jax.Array,
    f0_hz: jax.Array,
    timbre_hz: jax.Array,
    tilt: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The harmonics' amplitudes and the noise's magnitudes [frames, noise_bins], at any level.

    The harmonics have the levels of a note at `timbre_hz`. Harmonic k is also multiplied
    by k to the power of `tilt` [frames].
    """
    edges = (NUMBERED_HARMONICS, NUMBERED_HARMONICS + settings.envelope_bands)
    by_number, envelope, bands = jnp.split(outputs, edges, axis=1)
    numbers = np.arange(1, settings.harmonics + 1, dtype=np.float32)[None]
    highest_hz = jnp.maximum(f0_hz, timbre_hz)[:, None] * numbers
    place = _warp(settings, timbre_hz[:, None] * numbers)
    levels = (
        jnp.pad(by_number, ((0, 0), (0, settings.harmonics - NUMBERED_HARMONICS)))
        + _interpolate(envelope, place)
        + _interpolate(filters["harmonics"][None], place)
        + _HARMONIC_SLOPE * place
        + tilt[:, None] * np.log(numbers)
    )
    audible = jnp.clip((1 - highest_hz * (2 / settings.sample_rate)) * (1 / _NYQUIST_FADE), 0, 1)

    bin_place = _warp(settings, np.linspace(0, settings.sample_rate / 2, settings.noise_bins), np)
    distances = bin_place * (settings.noise_bands - 1) - np.arange(settings.noise_bands)[:, None]
    to_bins = np.maximum(1 - np.abs(distances), 0).astype(np.float32)
    fixed = filters["noise"] + (_NOISE_LEVEL + _NOISE_SLOPE * bin_place).astype(np.float32)
    noise = bands @ to_bins + fixed[None]
    amplitudes, magnitudes = (jnp.exp(jnp.minimum(x, _HIGHEST_LEVEL)) for x in (levels, noise))
    return audible * amplitudes, magnitudes
