"""Convolution layers over [examples, time, channels]: centred, or causal and able to stream.

A causal layer streams when its `history` collection is mutable, and else starts from zeros.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn._correlation import conv_transpose, correlate
from neurosynth_jax.nn.initializers import Initializer, torch_uniform

HISTORY = "history"


def leaky(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, x, 0.2 * x)


def after_history(module: nn.Module, x: jax.Array, steps: int, name: str = "input") -> jax.Array:
    """[..., time, channels] behind the `steps` steps that came before it."""
    if steps <= 0:
        return x[..., -steps:, :]
    past = jnp.zeros((*x.shape[:-2], steps, x.shape[-1]), x.dtype)
    joined = jnp.concatenate([module.get_variable(HISTORY, name, past), x], axis=-2)
    if module.is_mutable_collection(HISTORY) and not module.is_initializing():
        module.put_variable(HISTORY, name, joined[..., -steps:, :])
    return joined


def add_bias(
    module: nn.Module, y: jax.Array, initializer: Initializer = nn.initializers.zeros
) -> jax.Array:
    return y + module.param("bias", initializer, y.shape[-1:])[(None,) * (y.ndim - 1)]


def _padded(x: jax.Array, before: int, after: int) -> jax.Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(before, max(after, 0)), (0, 0)])


class Conv(nn.Module):
    """Gives a step for every `stride` steps. It takes one example or a batch."""

    features: int
    size: int
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    use_bias: bool = True
    causal: bool = False
    kernel_init: Initializer = torch_uniform

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        shape = (self.size, x.shape[-1] // self.groups, self.features)
        kernel = self.param("kernel", self.kernel_init, shape)
        reach = (self.size - 1) * self.dilation
        if self.causal:
            x = after_history(self, x, reach + 1 - self.stride)
        else:
            x = _padded(x, reach // 2, reach - reach // 2)
        y = correlate(x, kernel, stride=self.stride, dilation=self.dilation)
        return add_bias(self, y) if self.use_bias else y


class ConvTranspose(nn.Module):
    """Gives `stride` steps for every step."""

    features: int
    size: int
    stride: int
    use_bias: bool = True
    causal: bool = False
    kernel_init: Initializer = torch_uniform

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", self.kernel_init, (self.size, x.shape[2], self.features))
        overlap = -(-self.size // self.stride) - 1
        if self.causal:
            y = conv_transpose(after_history(self, x, overlap), kernel, stride=self.stride)
        else:
            skipped = (self.size - self.stride) // 2
            y = conv_transpose(
                _padded(x, overlap, -(-skipped // self.stride)), kernel, stride=self.stride
            )
            y = y[:, skipped : skipped + x.shape[1] * self.stride]
        return add_bias(self, y) if self.use_bias else y
