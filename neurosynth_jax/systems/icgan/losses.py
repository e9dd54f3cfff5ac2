"""The terms of the loss, beside the critic's."""

import math

import jax
import jax.numpy as jnp

from neurosynth_jax import parts


def divergence(mean: jax.Array, log_variance: jax.Array) -> jax.Array:
    """KL divergence from N(0, I), summed over the last axis: the paper's equation 3."""
    return jnp.sum(mean**2 + jnp.exp(log_variance) - 1 - log_variance, axis=-1).mean() / 2


def colour(images: jax.Array, loudness: jax.Array, power: float = 1) -> jax.Array:
    """The mean [examples, bands] of images' frames, weighted by their amplitude to `power`."""
    weights = jax.nn.softmax(loudness * (power * math.log(10) / 20), axis=1)
    return jnp.sum(images * weights[..., None], axis=1)


def distance(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """The Euclidean distance."""
    return jnp.sqrt(jnp.sum((estimate - target) ** 2) + 1e-6)


parts.register_part("image_distance", distance)
