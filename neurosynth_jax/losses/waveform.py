"""Losses on the waveform itself."""

import chex
import jax
import jax.numpy as jnp


def squared_error(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """The sum, not the mean, over the points of one sound."""
    chex.assert_equal_shape([estimate, target])
    return jnp.sum(jnp.square(estimate - target))


def difference_error(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """`squared_error` of the differences between neighbouring points."""
    return squared_error(jnp.diff(estimate), jnp.diff(target))
