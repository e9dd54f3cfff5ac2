"""A network's weights as one vector, so that XLA compiles one optimiser kernel and not hundreds."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


def zeros_like(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@jax.jit
def pack(weights: Any) -> jax.Array:
    return ravel_pytree(weights)[0]


def unpack(vector: Any, like: Any) -> Any:
    """The inverse of `pack`, for weights shaped `like` these. NumPy input gives NumPy."""
    leaves, structure = jax.tree.flatten(like)
    found = jax.tree.unflatten(structure, _unravel(vector, tuple(x.shape for x in leaves)))
    return jax.device_get(found) if isinstance(vector, np.ndarray) else found


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _unravel(vector: jax.Array, shapes: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    return ravel_pytree([jnp.zeros(shape) for shape in shapes])[1](vector)
