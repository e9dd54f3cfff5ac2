"""The encoder-classifier, the generator and the baseline's autoencoder.

Images are [examples, frames, bands], and a blend is a weight for each class.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn import gru
from neurosynth_jax.nn.initializers import Linear
from neurosynth_jax.nn.planar import Conv2d, halve_by_maximum
from neurosynth_jax.systems.icgan.objective import colour
from neurosynth_jax.systems.icgan.settings import Settings

_POWERS = (2, 0.7, 0.2)  # Of the amplitude: these weigh a sound's peak, its body and its tail.


class Encoder(nn.Module):
    """Gives the mean and the log-variance [examples, classes] of the conditioning vector."""

    settings: Settings

    @nn.compact
    def __call__(self, images: jax.Array) -> list[jax.Array]:
        x = images[..., None]
        for block in range(3):
            x = Conv2d(self.settings.encoder_width << block, (3, 3), name=f"conv{block}")(x)
            x = nn.relu(halve_by_maximum(x))  # The two commute, and this order is less work.
        x, count = x.reshape(len(x), -1), len(self.settings.classes)
        return [Linear(count, name=name)(x) for name in ("mean", "log_variance")]


class LatentEncoder(nn.Module):
    """Gives the mean and the log-variance of z: how a sound differs from others of its class."""

    settings: Settings

    @nn.compact
    def __call__(self, images: jax.Array, loudness: jax.Array, label: jax.Array) -> list[jax.Array]:
        colours = [colour(images, loudness, power) for power in _POWERS]
        x = jnp.concatenate([*colours, 3 * label], axis=1)
        x = nn.gelu(Linear(self.settings.width, name="hidden")(x))
        return jnp.split(Linear(2 * self.settings.latent_size, name="output")(x), 2, axis=1)


class Generator(nn.Module):
    """Maps [frames, examples, ·] inputs to an image [frames, examples, bands] and a state."""

    settings: Settings

    @nn.compact
    def __call__(
        self, z: jax.Array, blend: jax.Array, guides: jax.Array, state: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        settings = self.settings
        if settings.kind == "cgan":
            conditioned = [z, blend]
        else:
            gamma, beta = (Linear(z.shape[2], name=name)(blend) for name in ("gamma", "beta"))
            conditioned = [gamma * z + beta]
        x = Linear(settings.width, name="input")(jnp.concatenate([*conditioned, guides], axis=2))
        x, after = gru.stacked(x, state)
        return Linear(settings.bands, name="output")(x), jnp.stack(after)


class FrameCoder(nn.Module):
    """Either half of Latent Timbre Synthesis (Tatar et al., 2020), frame by frame."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for layer in range(2):
            x = nn.relu(Linear(self.width, name=f"hidden{layer}")(x))
        return Linear(self.outputs, name="output")(x)
