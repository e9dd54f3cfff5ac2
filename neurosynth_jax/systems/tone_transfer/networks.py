"""The network from pitch and loudness to the synthesisers' controls."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.systems.tone_transfer.settings import Settings

Histories = list[jax.Array] | None


class Decoder(nn.Module):
    """Maps features [frames, 2] to [frames, 1 + harmonics + noise_bands].

    The paper normalises over time and channels together. Here each frame is normalised alone,
    so that the output does not depend on how the frames are split into blocks.
    """

    settings: Settings

    @nn.compact
    def __call__(self, features: jax.Array, histories: Histories) -> tuple[jax.Array, Histories]:
        settings, after = self.settings, []

        def convolve(x: jax.Array, index: int) -> jax.Array:
            layer = _StreamingConv(
                settings.channels, dilation=settings.dilations[index], name=f"conv_{index}"
            )
            x, history = layer(x, histories[index] if histories else None)
            after.extend([] if history is None else [history])
            return x

        x = convolve(features, 0)
        for index in range(1, len(settings.dilations)):
            y = convolve(nn.relu(x), index)
            y = y - y.mean(axis=1, keepdims=True)
            y = y * jax.lax.rsqrt(jnp.mean(y * y, axis=1, keepdims=True) + 1e-5)
            scale, shift = _Film(settings.channels, name=f"film_{index}")(features)
            x = x + (1 + scale) * y + shift
        # Sixteen layers add up to a large x, from which the outputs should start near zero.
        small = nn.initializers.variance_scaling(0.01, "fan_in", "uniform")
        outputs = 1 + settings.harmonics + settings.noise_bands
        return nn.Dense(outputs, kernel_init=small, name="output")(x), after or None


class _StreamingConv(nn.Module):
    """Maps [frames, inputs] to [frames, features].

    With a `history` of the last `(size − 1) · dilation` input frames it is causal, and returns
    the next history. Without one it is centred, and takes zeros beyond both ends.
    """

    features: int
    size: int = 3
    dilation: int = 1

    @nn.compact
    def __call__(
        self, x: jax.Array, history: jax.Array | None
    ) -> tuple[jax.Array, jax.Array | None]:
        shape = (self.size, x.shape[1], self.features)
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        reach = (self.size - 1) * self.dilation
        if history is None:
            padded = jnp.pad(x, ((reach // 2, reach - reach // 2), (0, 0)))
        else:
            padded = jnp.concatenate([history, x])
            history = padded[len(x) :]
        # As one product: inside a loop, the CPU's gradient of `lax.conv` is ten times slower.
        taps = [padded[start : start + len(x)] for start in range(0, reach + 1, self.dilation)]
        y = jnp.concatenate(taps, axis=1) @ kernel.reshape(-1, self.features)
        return y + bias[None], history


class _Film(nn.Module):
    """A pointwise convolution from the two features to a scale and a shift for each channel."""

    channels: int

    @nn.compact
    def __call__(self, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (2, 2 * self.channels))
        bias = self.param("bias", nn.initializers.zeros, (2 * self.channels,))

        def half(columns: slice) -> jax.Array:  # As plain products, which fuse with the layer.
            first, second = kernel[:1, columns], kernel[1:, columns]
            return features[:, :1] * first + features[:, 1:] * second + bias[None, columns]

        return half(slice(self.channels)), half(slice(self.channels, None))


def empty_histories(settings: Settings) -> Histories:
    if not settings.causal:
        return None
    inputs = [2] + [settings.channels] * (len(settings.dilations) - 1)
    return [jnp.zeros((2 * d, n)) for d, n in zip(settings.dilations, inputs, strict=True)]


def flops_per_frame(settings: Settings) -> int:
    return 6 * settings.channels**2 * len(settings.dilations)
