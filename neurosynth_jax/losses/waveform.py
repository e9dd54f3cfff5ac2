"""The losses of PCINR (Zuiderveld, Federici and Bekkers, 2021), on the waveform itself."""

import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_signal, check_axes


def as_pair(estimate: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both as float32, if they are signals of one shape."""
    check_axes("estimate", estimate, *jnp.shape(target))
    return as_signal("estimate", estimate), as_signal("target", target)


def waveform_error(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """Σ (estimate − target)² over two of [samples]: a sum, as in PCINR's code, not a mean.

    >>> float(losses.waveform_error(jnp.array([1.0, 3.0]), jnp.zeros(2)))
    10.0
    """
    estimate, target = as_pair(estimate, target)
    return jnp.sum(jnp.square(estimate - target))


def derivative_error(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """`waveform_error` of the differences between neighbouring samples, for two of [samples].

    It weights high frequencies more (Zuiderveld, Federici and Bekkers, 2021).

    >>> float(losses.derivative_error(jnp.array([1.0, 3.0]), jnp.zeros(2)))
    4.0
    """
    return waveform_error(*(jnp.diff(jnp.ravel(x)) for x in as_pair(estimate, target)))
