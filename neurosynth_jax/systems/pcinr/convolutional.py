"""The convolutional networks: the TCNN baseline, and the autoencoder's encoder."""

import math
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.nn.siren import Affine
from neurosynth_jax.nn.strided import Downsample, polyphase, upsample
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings

_FACTOR, _KERNEL, _POST_TAPS = 4, 25, 512
_MERGED_TAPS = 7  # Steps of the lower rate that one kernel spans.
_ENCODER_CHANNELS = (8, 16, 32, 64, 128)


class Stack(NamedTuple):
    layers: list[Affine]
    post_filter: jax.Array


class Tcnn(Decoder):
    """WaveGAN's generator as in the authors' code: repeat ×4 and convolve, then a long filter."""

    continuous: ClassVar[bool] = False

    @nn.nowrap
    def _channels(self) -> list[int]:
        return [*(max(self.settings.width >> i, 1) for i in range(self.settings.layers)), 1]

    @nn.nowrap
    def _first_steps(self) -> int:
        return math.ceil(self.settings.window / _FACTOR**self.settings.layers)

    @nn.compact
    def __call__(self, latents: jax.Array) -> tuple[Stack, jax.Array]:
        channels, steps = self._channels(), self._first_steps()
        he = nn.initializers.he_normal()
        start = nn.Dense(steps * channels[0], kernel_init=he, name="dense")(latents)
        layers = []
        for index in range(self.settings.layers):
            kernel = self.param(f"kernel_{index}", he, (_KERNEL, *channels[index : index + 2]))
            bias = self.param(f"bias_{index}", nn.initializers.zeros, (channels[index + 1],))
            layers.append(polyphase(kernel, bias, _FACTOR))
        post_filter = self.param(
            "post_filter", lambda _: jnp.zeros(_POST_TAPS).at[_POST_TAPS // 2].set(1)
        )
        return Stack(layers, post_filter), start.reshape(-1, steps, channels[0])

    @nn.nowrap
    def synthesize(self, shared: Stack, own: jax.Array, positions: jax.Array) -> jax.Array:
        x = self._unfiltered(shared, own)
        size = 4096 * math.ceil((len(x) + _POST_TAPS) / 4096)  # No wrap-around, and small factors.
        spectrum = jnp.fft.rfft(x, size) * jnp.fft.rfft(shared.post_filter, size)
        return jnp.fft.irfft(spectrum, size)[_POST_TAPS // 2 + positions.astype(jnp.int32)]

    @nn.nowrap
    def decode(self, params: Any, latents: jax.Array, positions: jax.Array) -> jax.Array:
        """Filters directly, which can be exported. Only the gradient needs the FFT's speed."""
        shared, owns = self.prepare(params, latents)
        x = map_examples(lambda own: self._unfiltered(shared, own), owns)
        padding = [(_POST_TAPS - 1 - _POST_TAPS // 2, _POST_TAPS // 2)]
        kernel = shared.post_filter[None, None, ::-1]
        audio = jax.lax.conv_general_dilated(x[:, None], kernel, (1,), padding)
        return audio[:, 0][:, positions.astype(jnp.int32)]

    @nn.nowrap
    def _unfiltered(self, shared: Stack, x: jax.Array) -> jax.Array:
        for layer in shared.layers:
            x = upsample(nn.relu(x), layer, _FACTOR)
        return jnp.tanh(x[:, 0])

    @nn.nowrap
    def flops(self, points: int) -> int:
        channels = np.array(self._channels())
        steps = self._first_steps() * _FACTOR ** np.arange(1, len(channels))
        return int(2 * _MERGED_TAPS * np.sum(steps * channels[:-1] * channels[1:]))


class Encoder(nn.Module):
    """The TCNN mirrored: one window of audio to a latent."""

    settings: Settings

    @nn.compact
    def __call__(self, audio: jax.Array) -> jax.Array:
        x = audio[:, None]
        for index, channels in enumerate(_ENCODER_CHANNELS):
            x = nn.leaky_relu(
                Downsample(channels, _FACTOR, _MERGED_TAPS, name=f"down_{index}")(x), 0.2
            )
        return nn.Dense(self.settings.latent_size, name="dense")(x.reshape(-1))

    @nn.nowrap
    def initial_params(self, key: jax.Array) -> Any:
        return self.init(key, jnp.zeros(self.settings.window))["params"]

    @nn.nowrap
    def encode(self, params: Any, audio: jax.Array) -> jax.Array:
        """[sounds, window] to [sounds, latent_size]."""
        return map_examples(lambda sound: self.apply({"params": params}, sound), audio)
