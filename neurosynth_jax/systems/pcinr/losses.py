"""The loss of one sound (section 5.1 of the paper)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax import losses, parts
from neurosynth_jax.dsp._dft import rfft
from neurosynth_jax.dsp.fourier import hann, power

_SPECTRAL_SIZES = (512, 256, 128, 64)
_EXCESS_FLOOR = 1e-6  # The variance of a white noise that is too faint to matter.


def strided_points(key: jax.Array, window: int, points: int) -> jax.Array:
    """Sample indices, evenly strided from a random offset; every sample can be drawn."""
    stride, spare = divmod(window, points)
    places = jnp.arange(points)
    # A stride that is no whole number is spread over the points, in integers.
    starts = places * stride + jnp.floor(places * (spare / points)).astype(places.dtype)
    offset = jax.random.randint(key, (), 0, stride + (spare > 0))
    return jnp.minimum(starts + offset, window - 1)


def spectral_excess(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """The mean of how far the estimate's log magnitudes lie above the target's, for [points]."""
    window = hann(len(target)).astype(np.float32)
    ours, theirs = (
        jnp.log(power(rfft(x * window)) / np.sum(window**2) + _EXCESS_FLOOR) / 2
        for x in (estimate, target)
    )
    return jnp.mean(jax.nn.relu(ours - theirs))


def pcinr_error(
    estimate: jax.Array, target: jax.Array, derivative: str, derivative_weight: float
) -> jax.Array:
    """The squared error of [points], and of their differences.

    It is a sum over them, where the paper prints a mean: the latents' rate assumes the sum.
    """
    total = losses.waveform_error(estimate, target)
    if derivative == "finite":
        total += derivative_weight * losses.derivative_error(estimate, target)
    return total


parts.register_part("pcinr_error", pcinr_error)


def sound_loss(
    section: ConfigDict,
    sound: Callable[[jax.Array], jax.Array],
    target: jax.Array,
    indices: jax.Array,
) -> jax.Array:
    """The config's `loss` of `sound(positions)` against `target[indices]`."""
    compare = parts.reconstruction_loss(section)
    indices, excerpt = jnp.split(indices, [len(indices) - _count_excerpt(section, len(target))])
    positions = indices.astype(jnp.float32)
    if section.derivative == "analytic":
        estimate, slope = jax.jvp(sound, (positions,), (jnp.ones_like(positions),))
        before = jnp.minimum(indices, len(target) - 2)
        slope_error = losses.waveform_error(slope, target[before + 1] - target[before])
        total = compare(estimate, target[indices]) + section.derivative_weight * slope_error
    else:
        total = compare(sound(positions), target[indices])
    if len(excerpt):
        pair = sound(excerpt.astype(jnp.float32)), target[excerpt]
        if section.spectral_weight:
            spectral = losses.multi_scale_spectral(*pair, sizes=_SPECTRAL_SIZES)
            total += section.spectral_weight * len(indices) * spectral
        if section.excess_weight:
            total += section.excess_weight * len(indices) * spectral_excess(*pair)
    return total


def draw_points(section: ConfigDict, key: jax.Array, window: int) -> jax.Array:
    """`strided_points`, followed by the spectral terms' excerpt if there is one."""
    strided = strided_points(key, window, min(section.points, window))
    if excerpt := _count_excerpt(section, window):
        first = jax.random.randint(jax.random.fold_in(key, 1), (), 0, window - excerpt + 1)
        return jnp.concatenate([strided, first + jnp.arange(excerpt)])
    return strided


def _count_excerpt(section: ConfigDict, window: int) -> int:
    spectral = section.spectral_points if section.spectral_weight else 0
    return min(max(spectral, section.excess_points if section.excess_weight else 0), window)
