"""Convolutions over [examples, height, width, channels], padded by half their size."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn._correlation import correlate_2d
from neurosynth_jax.nn.initializers import Initializer, torch_uniform
from neurosynth_jax.nn.temporal import add_bias


class Conv2d(nn.Module):
    features: int
    size: tuple[int, int]  # Odd numbers.
    stride: int = 1
    use_bias: bool = True
    kernel_init: Initializer = torch_uniform
    bias_init: Initializer = nn.initializers.zeros

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", self.kernel_init, (*self.size, x.shape[3], self.features))
        y = correlate_2d(x, kernel, stride=self.stride)
        return add_bias(self, y, self.bias_init) if self.use_bias else y


def halve_by_maximum(x: jax.Array) -> jax.Array:
    """Max-pooling over 2 × 2. Height and width must be even."""
    examples, height, width, channels = x.shape
    x = x.reshape(examples, height // 2, 2, width // 2, 2, channels)
    rows = jnp.maximum(x[:, :, 0], x[:, :, 1])
    return jnp.maximum(rows[:, :, :, 0], rows[:, :, :, 1])
