"""Convolutions that change the rate, as plain matrix products.

On the CPU the gradients of transposed and strided convolutions are many times slower than these.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.nn.siren import Affine


def neighbours(x: jax.Array, taps: int) -> jax.Array:
    """[time, channels] to [time, taps · channels]: each step's centred surroundings, or zeros."""
    padded = jnp.pad(x, ((taps // 2, taps // 2), (0, 0)))
    return jnp.concatenate([padded[tap : tap + len(x)] for tap in range(taps)], axis=1)


def polyphase(kernel: jax.Array, bias: jax.Array, factor: int) -> Affine:
    """For `upsample`: repeating each step `factor` times, then convolving by [size, in, out].

    Taps that fall on copies of one input step are added up beforehand, so the work also shrinks
    by nearly `factor`.
    """
    size, inputs, outputs = kernel.shape
    offsets = (np.arange(factor)[:, None] + np.arange(size) - size // 2) // factor
    reach = np.abs(offsets).max()
    selection = offsets[..., None] == np.arange(-reach, reach + 1)  # [phase, tap, input step]
    merged = jnp.einsum("pks,kio->sipo", selection.astype(np.float32), kernel, precision="highest")
    return Affine(
        merged.reshape((2 * reach + 1) * inputs, factor * outputs), jnp.tile(bias, factor)
    )


def upsample(x: jax.Array, layer: Affine, factor: int) -> jax.Array:
    """[time, in] to [time · factor, out], by a layer from `polyphase`."""
    return layer(neighbours(x, len(layer.kernel) // x.shape[1])).reshape(factor * len(x), -1)


class Downsample(nn.Module):
    """A convolution over [time, channels], of stride `factor` and size `taps · factor`."""

    features: int
    factor: int
    taps: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        steps = jnp.pad(x, ((0, -len(x) % self.factor), (0, 0))).reshape(
            -1, self.factor * x.shape[1]
        )
        dense = nn.Dense(self.features, kernel_init=nn.initializers.he_normal(), name="kernel")
        return dense(neighbours(steps, self.taps))
