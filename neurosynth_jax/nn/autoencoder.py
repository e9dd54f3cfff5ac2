"""A convolutional decoder from a latent to a sound, and the encoder that mirrors it.

Both use plain matrix products, since on the CPU the gradients of transposed and strided
convolutions are many times slower.
"""

import math
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.arrays import as_float32, as_signal, check_axes
from neurosynth_jax.dsp.convolution import convolve
from neurosynth_jax.nn._correlation import windows
from neurosynth_jax.nn.siren import Affine

_FACTOR, _KERNEL, _POST_TAPS = 4, 25, 512
_MERGED_TAPS = 7  # Steps of the lower rate that one kernel spans.
_HE_NORMAL = nn.initializers.he_normal()


class Stack(NamedTuple):
    layers: list[Affine]
    post_filter: jax.Array


class ConvDecoder(nn.Module):
    """WaveGAN's generator (Donahue et al., 2019), as PCINR's authors use it for their baseline.

    It maps a latent [size] to audio [samples]. Each layer repeats every step four times and
    convolves, and a learned filter of 512 taps ends it.

    Attributes:
        samples: Of the output.
        width: Channels of the first layer. Each layer halves them.
        layers: Of upsampling.

    >>> decoder, latent = nn.ConvDecoder(samples=1000, width=16, layers=3), jnp.ones(8)
    >>> decoder.apply(decoder.init(jax.random.key(0), latent), latent).shape
    (1000,)
    """

    samples: int
    width: int = 128
    layers: int = 5

    def __call__(self, latent: jax.Array) -> jax.Array:
        check_axes("latent", latent, "size")
        return self.synthesize(*self.prepare(as_float32(latent)))

    @nn.compact
    def prepare(self, latent: jax.Array) -> tuple[Stack, jax.Array]:
        """The first half of a call: the merged kernels, and an input for each latent."""
        channels, steps = self._channels(), self._first_steps()
        start = nn.Dense(steps * channels[0], kernel_init=_HE_NORMAL, name="dense")(latent)
        layers = []
        for i in range(self.layers):
            kernel = self.param(f"kernel_{i}", _HE_NORMAL, (_KERNEL, *channels[i : i + 2]))
            bias = self.param(f"bias_{i}", nn.initializers.zeros, (channels[i + 1],))
            layers.append(_polyphase(kernel, bias))
        post_filter = self.param(
            "post_filter", lambda _: jnp.zeros(_POST_TAPS).at[_POST_TAPS // 2].set(1)
        )
        return Stack(layers, post_filter), start.reshape(*latent.shape[:-1], steps, channels[0])

    @nn.nowrap
    def synthesize(self, stack: Stack, x: jax.Array) -> jax.Array:
        """The second half of a call, a pure function for one sound."""
        for layer in stack.layers:
            x = layer(_neighbours(nn.relu(x))).reshape(_FACTOR * len(x), -1)
        return convolve(jnp.tanh(x[:, 0]), stack.post_filter)[_POST_TAPS // 2 :][: self.samples]

    @nn.nowrap
    def flops(self) -> int:
        channels = np.array(self._channels())
        steps = self._first_steps() * _FACTOR ** np.arange(1, len(channels))
        return int(2 * _MERGED_TAPS * np.sum(steps * channels[:-1] * channels[1:]))

    @nn.nowrap
    def _channels(self) -> list[int]:
        return [*(max(self.width >> i, 1) for i in range(self.layers)), 1]

    @nn.nowrap
    def _first_steps(self) -> int:
        return math.ceil(self.samples / _FACTOR**self.layers)


class ConvEncoder(nn.Module):
    """`ConvDecoder` mirrored, like WaveGAN's discriminator (Donahue et al., 2019).

    It maps audio [samples], always of one length, to a latent [latent_size].

    Attributes:
        latent_size: Of the output.
        channels: Of each convolution, whose stride is 4.

    >>> encoder, audio = nn.ConvEncoder(latent_size=8), jnp.zeros(1000)
    >>> encoder.apply(encoder.init(jax.random.key(0), audio), audio).shape
    (8,)
    """

    latent_size: int
    channels: tuple[int, ...] = (8, 16, 32, 64, 128)

    @nn.compact
    def __call__(self, audio: jax.Array) -> jax.Array:
        x = as_signal("audio", audio, "samples")[:, None]
        for index, features in enumerate(self.channels):
            x = nn.leaky_relu(Downsample(features, name=f"down_{index}")(x), 0.2)
        return nn.Dense(self.latent_size, name="dense")(x.reshape(-1))


class Downsample(nn.Module):
    """A convolution over [time, channels], of stride 4 and size 28."""

    features: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        steps = jnp.pad(x, ((0, -len(x) % _FACTOR), (0, 0))).reshape(-1, _FACTOR * x.shape[1])
        return nn.Dense(self.features, kernel_init=_HE_NORMAL, name="kernel")(_neighbours(steps))


def _neighbours(x: jax.Array) -> jax.Array:
    """[time, channels] to [time, taps · channels]: each step's centred surroundings, or zeros."""
    padded = jnp.pad(x, ((_MERGED_TAPS // 2, _MERGED_TAPS // 2), (0, 0)))
    return windows(padded, size=_MERGED_TAPS, stride=1, count=len(x))


def _polyphase(kernel: jax.Array, bias: jax.Array) -> Affine:
    """Repeating each step, then convolving by [size, in, out], as one product on `_neighbours`.

    Taps that fall on copies of one input step are added up beforehand, which cuts the work too.
    """
    offsets = (np.arange(_FACTOR)[:, None] + np.arange(_KERNEL) - _KERNEL // 2) // _FACTOR
    steps = np.arange(_MERGED_TAPS) - _MERGED_TAPS // 2
    selection = (offsets[..., None] == steps).astype(np.float32)  # [phase, tap, input step]
    merged = jnp.einsum("pks,kio->sipo", selection, kernel, precision="highest")
    return Affine(merged.reshape(-1, _FACTOR * len(bias)), jnp.tile(bias, _FACTOR))
