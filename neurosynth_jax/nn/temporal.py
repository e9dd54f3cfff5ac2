"""Convolution layers over [examples, time, channels]: centred, or causal and able to stream.

A causal layer streams when its `history` collection is mutable, and else starts from zeros.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util

from neurosynth_jax.nn.correlation import correlate, spread

HISTORY = "history"
torch_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def after_history(module: nn.Module, x: jax.Array, steps: int, name: str = "input") -> jax.Array:
    """`x` behind the `steps` steps that came before it."""
    if steps <= 0:
        return x[:, -steps:]
    past = jnp.zeros((len(x), steps, *x.shape[2:]))
    joined = jnp.concatenate([module.get_variable(HISTORY, name, past), x], axis=1)
    if module.is_mutable_collection(HISTORY):
        module.put_variable(HISTORY, name, joined[:, -steps:])
    return joined


def _padded(x: jax.Array, before: int, after: int) -> jax.Array:
    return jnp.pad(x, ((0, 0), (before, max(after, 0)), (0, 0)))


class Conv(nn.Module):
    """Gives a step for every `stride` steps."""

    features: int
    size: int
    stride: int = 1
    dilation: int = 1
    groups: int = 1
    use_bias: bool = True
    causal: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        shape = (self.size, x.shape[2] // self.groups, self.features)
        kernel = self.param("kernel", torch_uniform, shape)
        reach = (self.size - 1) * self.dilation
        if self.causal:
            x = after_history(self, x, reach + 1 - self.stride)
        else:
            x = _padded(x, reach // 2, reach - reach // 2)
        y = correlate(x, kernel, stride=self.stride, dilation=self.dilation)
        if not self.use_bias:
            return y
        return y + self.param("bias", nn.initializers.zeros, (self.features,))[None, None]


class ConvTranspose(nn.Module):
    """Gives `stride` steps for every step."""

    features: int
    size: int
    stride: int
    use_bias: bool = True
    causal: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", torch_uniform, (self.size, x.shape[2], self.features))
        overlap = -(-self.size // self.stride) - 1
        if self.causal:
            y = spread(after_history(self, x, overlap), kernel, stride=self.stride)
        else:
            skipped = (self.size - self.stride) // 2
            y = spread(_padded(x, overlap, -(-skipped // self.stride)), kernel, stride=self.stride)
            y = y[:, skipped : skipped + x.shape[1] * self.stride]
        if not self.use_bias:
            return y
        return y + self.param("bias", nn.initializers.zeros, (self.features,))[None, None]


def _norms(kernel: Any) -> Any:
    return (kernel**2).sum(axis=(0, 1), keepdims=True) ** 0.5


def with_gains(params: Any) -> Any:
    """Weight normalisation (Salimans and Kingma, 2016): a `gain` beside each kernel."""
    flat = traverse_util.flatten_dict(params)
    gains = {(*path[:-1], "gain"): _norms(x) for path, x in flat.items() if path[-1] == "kernel"}
    return traverse_util.unflatten_dict(flat | gains)


def without_gains(params: Any) -> Any:
    """The plain parameters that those of `with_gains` stand for."""
    flat = traverse_util.flatten_dict(params)
    for path in [path for path in flat if path[-1] == "kernel"]:
        flat[path] = flat[path] * (flat.pop((*path[:-1], "gain")) / _norms(flat[path]))
    return traverse_util.unflatten_dict(flat)
