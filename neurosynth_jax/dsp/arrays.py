"""One implementation for NumPy and JAX arrays, and checks of an argument's shape and type."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.errors import UserError, check_range

BFLOAT16 = "BF16_BF16_F32"  # JAX's name for products of bfloat16 factors, summed in float32.


def namespace(x: Any) -> Any:
    """`jax.numpy` for a JAX array or a tracer, else NumPy, which needs no compilation."""
    return jnp if isinstance(x, jax.Array) else np


def zeros(*shape: int) -> jax.Array:
    """For a first state. Outside `jit`, `jnp.zeros` would compile a program for each shape."""
    return jax.device_put(np.zeros(shape, np.float32))


def _as_array(x: Any) -> Any:
    return x if isinstance(x, jax.Array) else np.asarray(x)


def as_float32(x: Any) -> Any:
    """Controls, latents or scores of any real type. NumPy stays NumPy."""
    return _as_array(x).astype(np.float32, copy=False)


def widened(x: Any) -> Any:
    """`as_float32`, except that the host computes whole numbers and float64 in float64."""
    x = _as_array(x)
    is_wide = isinstance(x, np.ndarray) and (x.dtype == np.float64 or x.dtype.kind in "iu")
    return x.astype(np.float64, copy=False) if is_wide else as_float32(x)


def check_signal(name: str, x: Any) -> None:
    """Refuses what is empty or not float. The full scale of integers cannot be known."""
    x = _as_array(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        raise UserError(
            f"{name} has type {x.dtype}: give real floats with full scale at 1, "
            "such as int16 samples divided by 32768"
        )
    if not x.size:
        raise UserError(f"{name} is empty, of shape {x.shape}: give at least one value")


def as_signal(name: str, x: Any, *axes: str | int) -> Any:
    """Audio, or what is made from it, as float32. Any `axes` are those of `check_axes`."""
    if axes:
        check_axes(name, x, *axes)
    check_signal(name, x)
    return as_float32(x)


def check_rate(sample_rate: int) -> None:
    check_range("sample_rate", sample_rate, 1, 2**31, "Hz")


def check_axes(name: str, x: Any, *axes: str | int) -> None:
    """Refuses an array that lacks one axis for each of `axes`, or differs from a size in them."""
    shape = np.shape(x)
    sizes = zip(axes, shape, strict=False)
    if len(shape) != len(axes) or any(isinstance(a, int) and a != n for a, n in sizes):
        batch = ", and batch with jax.vmap" if len(shape) > len(axes) else ""
        raise UserError(f"{name} has shape {shape}: give [{', '.join(map(str, axes))}]{batch}")
