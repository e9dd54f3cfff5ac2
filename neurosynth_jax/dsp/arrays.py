"""One implementation for NumPy and JAX arrays, and checks of an argument's shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.errors import UserError


def namespace(x: Any) -> Any:
    """`jax.numpy` for a JAX array or a tracer, else NumPy, which needs no compilation."""
    return jnp if isinstance(x, jax.Array) else np


def zeros(*shape: int) -> jax.Array:
    """For a first state. Outside `jit`, `jnp.zeros` would compile a program for each shape."""
    return jax.device_put(np.zeros(shape))


def check_axes(name: str, x: Any, *axes: str | int) -> None:
    """Refuses an array that lacks one axis for each of `axes`, or differs from a size in them."""
    shape = np.shape(x)
    sizes = zip(axes, shape, strict=False)
    if len(shape) != len(axes) or any(isinstance(a, int) and a != n for a, n in sizes):
        batch = ", and batch with jax.vmap" if len(shape) > len(axes) else ""
        raise UserError(f"{name} has shape {shape}: give [{', '.join(map(str, axes))}]{batch}")
