"""A residual stack of dilated convolutions that can stream."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_signal, zeros
from neurosynth_jax.nn.temporal import HISTORY, Conv

_SIZE = 3
_FEW_INPUTS = 4
_GLOROT = nn.initializers.glorot_uniform()


class DilatedStack(nn.Module):
    """The decoder of Tone Transfer (Carney et al., 2021): [frames, inputs] to [frames, outputs].

    Each residual layer is a dilated convolution of size 3, a normalisation, and a FiLM from the
    inputs. The paper normalises over time and channels together. Here each frame is normalised
    alone, so that the output does not depend on how the frames are split into blocks.

    Attributes:
        outputs: Numbers in each frame of the result. They start near zero.
        channels: Of every layer.
        dilations: Of each residual layer, in frames.
        causal: It sees no later frame, and streams when its `history` collection is mutable.

    >>> stack, x = nn.DilatedStack(outputs=3, channels=8, dilations=(1, 2, 4)), jnp.ones((10, 2))
    >>> variables = stack.init(jax.random.key(0), x)
    >>> first, state = stack.apply(variables, x[:4], mutable="history")
    >>> second, state = stack.apply(variables | state, x[4:], mutable="history")
    >>> bool(jnp.allclose(jnp.vstack([first, second]), stack.apply(variables, x), atol=1e-5))
    True
    """

    outputs: int
    channels: int = 128
    dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64, 128) * 2
    causal: bool = True

    @nn.compact
    def __call__(self, inputs: jax.Array) -> jax.Array:
        def conv(index: int, dilation: int) -> Conv:
            options: Any = {"dilation": dilation, "causal": self.causal, "kernel_init": _GLOROT}
            return Conv(self.channels, _SIZE, name=f"conv_{index}", **options)

        inputs = as_signal("inputs", inputs, "frames", "inputs")
        x = conv(0, 1)(inputs)
        for index, dilation in enumerate(self.dilations, 1):
            y = conv(index, dilation)(nn.relu(x))
            y = y - y.mean(axis=1, keepdims=True)
            y = y * jax.lax.rsqrt(jnp.mean(y * y, axis=1, keepdims=True) + 1e-5)
            scale, shift = _ScaleAndShift(self.channels, name=f"film_{index}")(inputs)
            x = x + (1 + scale) * y + shift
        # Many layers add up to a large x, from which the outputs should start near zero.
        small = nn.initializers.variance_scaling(0.01, "fan_in", "uniform")
        return nn.Dense(self.outputs, kernel_init=small, name="output")(x)

    @nn.nowrap
    def initial_state(self, inputs: int) -> dict[str, Any]:
        """The `history` before the first block, for a state whose shape must never change."""
        shapes = [(1, inputs), *((dilation, self.channels) for dilation in self.dilations)]
        pasts = (zeros((_SIZE - 1) * dilation, width) for dilation, width in shapes)
        return {HISTORY: {f"conv_{index}": {"input": past} for index, past in enumerate(pasts)}}


class _ScaleAndShift(nn.Module):
    """A dense layer from the inputs to a scale and a shift for each channel."""

    channels: int

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        kernel = self.param("kernel", _GLOROT, (x.shape[1], 2 * self.channels))
        bias = self.param("bias", nn.initializers.zeros, (2 * self.channels,))

        def half(columns: slice) -> jax.Array:
            if len(kernel) > _FEW_INPUTS:
                return x @ kernel[:, columns] + bias[None, columns]
            # As plain products, which fuse with the layer.
            first, *rest = (
                x[:, i : i + 1] * kernel[i : i + 1, columns] for i in range(len(kernel))
            )
            return sum(rest, first) + bias[None, columns]

        return half(slice(self.channels)), half(slice(self.channels, None))
