"""The networks that only training needs."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn.temporal import Conv
from neurosynth_jax.systems.fader_rave.networks import batch_norm, leaky

CLASSES = 16


class LatentDiscriminator(nn.Module):
    """[examples, frames, latent] to logits [examples, frames, attributes, CLASSES]."""

    attributes: int
    width: int

    @nn.compact
    def __call__(self, x: jax.Array, learning: bool = False) -> jax.Array:
        def block(x: jax.Array, features: int) -> jax.Array:
            return leaky(batch_norm(Conv(features, 7, use_bias=False)(x), learning))

        for features in (self.width, self.width, self.width // 2):
            x = block(x, features)
        heads = [
            Conv(CLASSES, 7, use_bias=False)(block(x, self.width // 4))
            for _ in range(self.attributes)
        ]
        return jnp.stack(heads, axis=2)


class AudioDiscriminator(nn.Module):
    """MelGAN's (Kumar et al., 2019), on [examples, samples] at its rate, half that, and so on.

    For each rate it gives every layer's output before the activation. The last is the score.
    """

    width: int  # Of the first layer: 16 in the paper.
    scales: int  # 3 in the paper.

    @nn.compact
    def __call__(self, audio: jax.Array) -> list[list[jax.Array]]:
        scales = []
        for _ in range(self.scales):
            maps = [Conv(self.width, 15)(audio[..., None])]
            for _ in range(4):
                x = leaky(maps[-1])
                features = min(4 * x.shape[2], 64 * self.width)
                maps.append(Conv(features, 41, 4, groups=max(x.shape[2] // 4, 1))(x))
            maps.append(Conv(64 * self.width, 5)(leaky(maps[-1])))
            scales.append([*maps, Conv(1, 1)(leaky(maps[-1]))])
            audio = audio.reshape(len(audio), -1, 2).mean(axis=2)
        return scales
