"""Convolutions over [examples, height, width, channels], padded by half their size.

On the CPU each is a matrix product. That is three times faster under a gradient penalty, and up to
a hundred times on a small map.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.compilation import by_platform
from neurosynth_jax.nn.correlation import windows
from neurosynth_jax.nn.initializers import Initializer, torch_uniform
from neurosynth_jax.nn.temporal import add_bias


def correlate_plainly(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    padding = [(size // 2, size // 2) for size in kernel.shape[:2]]
    numbers = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(
        x, kernel, (stride,) * 2, padding, dimension_numbers=numbers
    )


def correlate_by_products(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    tall, wide, _, outputs = kernel.shape
    rows, columns = (-(-length // stride) for length in x.shape[1:3])
    x = jnp.pad(x, ((0, 0), (tall // 2, rows * stride - x.shape[1] + tall), (wide // 2, 0), (0, 0)))
    x = windows(x, size=wide, stride=stride, count=columns)
    phases = x[:, : x.shape[1] // stride * stride].reshape(len(x), -1, stride, *x.shape[2:])
    taps = [phases[:, i // stride : i // stride + rows, i % stride] for i in range(tall)]
    patches = jnp.concatenate(taps, axis=3)
    y = patches.reshape(-1, patches.shape[3]) @ kernel.reshape(-1, outputs)
    return y.reshape(len(x), rows, columns, outputs)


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
        by_products, plainly = (
            functools.partial(form, stride=self.stride)
            for form in (correlate_by_products, correlate_plainly)
        )
        y = by_platform(x, kernel, cpu=by_products, default=plainly)
        return add_bias(self, y, self.bias_init) if self.use_bias else y


def halve_by_maximum(x: jax.Array) -> jax.Array:
    """Max-pooling over 2 × 2. Height and width must be even."""
    examples, height, width, channels = x.shape
    x = x.reshape(examples, height // 2, 2, width // 2, 2, channels)
    rows = jnp.maximum(x[:, :, 0], x[:, :, 1])
    return jnp.maximum(rows[:, :, :, 0], rows[:, :, :, 1])
