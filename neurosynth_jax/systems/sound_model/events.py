"""A texture's events: the generator of how its bands rise and fall around the steady spectrum.

Frames of whole spectrograms cost too much for a laptop to train on seconds of them. This
generator is convolutional in time, gives few bands, and shares the latent of the other.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from neurosynth_jax.nn.initializers import Linear
from neurosynth_jax.nn.temporal import Conv, leaky
from neurosynth_jax.systems.sound_model import gabor, gan
from neurosynth_jax.systems.sound_model.spectrograms import loud_frames

BANDS = 12
FRAMES = 384  # In a comparison: about three seconds, so that rare events show.
_NOISES = 8  # Random numbers for each frame.
RAREST = np.log(FRAMES * _NOISES) - 1  # About the highest noise of a comparison; more is untrained.
_DILATIONS = (1, 2, 4)
REACH = 2 * sum(_DILATIONS)
_DRIFT_FRAMES = 125  # What is slower than this is no event.
_PATCH = 4  # Frames that a direction of comparison spans.
_TAIL = 40  # The extra weight of the highest value in a comparison, which falls with its rank.


@functools.cache
def _shares() -> np.ndarray:
    """[bins, BANDS]: triangles that widen with frequency, and sum to 1 in each bin."""
    places = np.sqrt(np.arange(gabor.BINS) + 4)
    centres = np.linspace(places[0], places[-1], BANDS)
    return np.stack([np.interp(places, centres, row) for row in np.eye(BANDS)], axis=1)


def _band_levels(relative: np.ndarray) -> np.ndarray:
    """[frames, BANDS] of an image that is relative to its steady spectrum, in the same units."""
    return 5 * np.log10(10 ** (relative.T / 5) @ (_shares() / _shares().sum(axis=0)[None]))


def levels_of(image: np.ndarray) -> np.ndarray:
    """A recording's band levels [frames, BANDS] over its steady spectrum, without their drift."""
    levels = _band_levels(image - image[:, loud_frames(image)].mean(axis=1, keepdims=True))
    drift = np.stack([ndimage.median_filter(x, _DRIFT_FRAMES) for x in levels.T], axis=1)
    return (levels - drift + np.median(levels, axis=0)[None]).astype(np.float32)


def crop(levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    levels = np.pad(levels, ((0, max(FRAMES - len(levels), 0)), (0, 0)), "reflect")
    return levels[rng.integers(len(levels) - FRAMES + 1) :][:FRAMES]


def grain_levels(frames: int) -> np.ndarray:
    """What `gan.grain` adds to the band levels, which the events therefore need not."""
    return _band_levels(gan.noise_image(frames, np.random.default_rng(0))).astype(np.float32)


def draw_noise(examples: int, frames: int, rng: np.random.Generator) -> np.ndarray:
    """Exponential numbers, whose long tail makes a rare event easy to trigger."""
    return rng.standard_exponential((examples, frames + REACH, _NOISES), np.float32) - 1


def to_image(gains: np.ndarray) -> np.ndarray:
    """[frames, BANDS] as [bins, frames]."""
    return _shares() @ gains.T


class EventGenerator(nn.Module):
    """Maps z [examples, size] and `draw_noise` to gains [examples, frames, BANDS]."""

    width: int

    @nn.compact
    def __call__(self, z: jax.Array, noise: jax.Array) -> jax.Array:
        style = z * jax.lax.rsqrt(jnp.mean(z**2, axis=1, keepdims=True) + 1e-8)
        for _ in range(2):
            style = leaky(2 * Linear(4 * self.width)(style))

        def modulated(x: jax.Array) -> jax.Array:
            scale, shift = jnp.split(Linear(2 * x.shape[2])(style)[:, None], 2, axis=2)
            return x * (1 + scale) + shift

        x = nn.relu(modulated(Linear(self.width)(noise)))
        for dilation in _DILATIONS:
            x += leaky(modulated(Conv(self.width, 3, dilation=dilation, causal=True)(x)))
        return 2 * modulated(Linear(BANDS)(x))[:, REACH:]


@functools.partial(jax.jit, static_argnums=0)
def generate(width: int, weights: Any, z: jax.Array, noise: jax.Array) -> Any:
    return EventGenerator(width).apply({"params": weights}, z, noise)


def draw_directions(count: int, rng: np.random.Generator) -> np.ndarray:
    """[_PATCH · BANDS, BANDS + 2 + count]: each band, all at once, their rise, and random ones."""
    now, rise = np.eye(_PATCH)[-1], np.eye(_PATCH)[-1] - np.eye(_PATCH)[-2]
    fixed = [np.outer(now, x) for x in (*np.eye(BANDS), np.ones(BANDS))]
    fixed.append(np.outer(rise, np.ones(BANDS)))
    drawn = rng.standard_normal((count, _PATCH, BANDS)) + rng.standard_normal((count, _PATCH, 1))
    directions = np.concatenate([fixed, drawn]).reshape(-1, _PATCH * BANDS)
    return (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T.astype(np.float32)


def mismatch(ours: jax.Array, theirs: jax.Array, directions: jax.Array) -> jax.Array:
    """The squared sliced Wasserstein distance [examples] of two batches of levels.

    It compares distributions, and so does not ask that the events fall at the same times.
    """

    def quantiles(levels: jax.Array) -> jax.Array:
        count = levels.shape[1] - _PATCH + 1
        patches = jnp.concatenate([levels[:, at : at + count] for at in range(_PATCH)], axis=2)
        return jnp.sort((patches @ directions).swapaxes(1, 2))

    squares = (quantiles(ours) - quantiles(theirs)) ** 2
    weights = 1 + _TAIL / np.arange(squares.shape[2], 0, -1, dtype=np.float32)
    return jnp.mean(squares * weights[None, None], axis=(1, 2))
