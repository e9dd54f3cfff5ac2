"""Real Fourier transforms along the last axis, which a TPU gets as matrix products.

Its compiler takes about a minute for each size of FFT.
"""

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import by_platform

_LARGEST_FACTOR = 128  # The side of a TPU's matrix unit.


def rfft(x: jax.Array, size: int | None = None) -> jax.Array:
    """`jnp.fft.rfft`, for a `size` of at least the input's."""
    if size:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])])
    return by_platform(x, tpu=rfft_by_products, default=jnp.fft.rfft)


def irfft(spectrum: jax.Array, size: int) -> jax.Array:
    """`jnp.fft.irfft` of [..., size // 2 + 1]."""
    return by_platform(
        spectrum,
        tpu=lambda spectrum: irfft_by_products(spectrum, size),
        default=lambda spectrum: jax.lax.fft(spectrum, "IRFFT", (size,)),
    )


def rfft_by_products(x: jax.Array) -> jax.Array:
    return _dft(x)[..., : x.shape[-1] // 2 + 1]


def irfft_by_products(spectrum: jax.Array, size: int) -> jax.Array:
    bins = np.arange(size // 2 + 1)
    copies = np.where(2 * bins % size, 2, 1)  # A bin stands for its mirror image too.
    weighted = spectrum.conj() * jnp.broadcast_to(np.float32(copies / size), spectrum.shape)
    return _dft(jnp.pad(weighted, [(0, 0)] * (spectrum.ndim - 1) + [(0, size - len(bins))])).real


def _dft(x: jax.Array) -> jax.Array:
    """Cooley and Tukey's split of n = rows × columns into a transform of each."""
    size = x.shape[-1]
    rows = max(n for n in range(1, _LARGEST_FACTOR + 1) if size % n == 0)
    if rows in (1, size):
        return jnp.tensordot(x, _roots(size, size, size), 1, precision="highest")
    grid = x.reshape(*x.shape[:-1], rows, size // rows)
    grid = jnp.einsum("...rc,rk->...kc", grid, _roots(rows, rows, rows), precision="highest")
    grid *= jnp.broadcast_to(_roots(rows, size // rows, size), grid.shape)
    return _dft(grid).swapaxes(-1, -2).reshape(x.shape)


def _roots(rows: int, columns: int, size: int) -> np.ndarray:
    turns = np.outer(np.arange(rows), np.arange(columns)) / size
    return np.exp(-2j * np.pi * turns).astype(np.complex64)
