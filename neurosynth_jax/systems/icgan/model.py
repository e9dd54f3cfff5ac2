"""The encoder-classifier, the generator and the baseline's autoencoder.

Images are [examples, frames, bands], and a blend is a weight for each class.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import parts
from neurosynth_jax.nn import gru
from neurosynth_jax.nn.initializers import Linear, shapes_of
from neurosynth_jax.nn.planar import Conv2d, halve_by_maximum
from neurosynth_jax.systems.icgan import features
from neurosynth_jax.systems.icgan.losses import colour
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


parts.register_part("icgan_generator", Generator)


def generator(settings: Settings) -> Any:
    return parts.network(settings, "generator")


def encoder_of(settings: Settings) -> Any:
    if settings.kind == "lts":
        return FrameCoder(settings.width, 2 * settings.latent_size)
    return Encoder(settings) if settings.kind == "icgan" else None


def first_state(settings: Settings, examples: int) -> np.ndarray:
    return np.zeros((settings.layers, examples, settings.width), np.float32)


def guides(settings: Settings, loudness: jax.Array, frame_noise: jax.Array) -> jax.Array:
    """The generator's inputs beside z and the blend: the envelope and per-frame noise."""
    envelope = [features.envelope(settings, loudness)] if settings.envelope else []
    return jnp.concatenate([*envelope, frame_noise], axis=-1)


def weight_shapes(settings: Settings) -> dict[str, Any]:
    return shapes_of(lambda key: initial_weights(settings, key))


def initial_weights(settings: Settings, key: jax.Array) -> dict[str, Any]:
    keys = iter(jax.random.split(key))

    def params(network: Any, *inputs: Any) -> Any:
        return network.init(next(keys), *inputs)["params"]

    sizes = settings.latent_size, len(settings.classes), settings.envelope + settings.frame_noise
    z, *others = (np.zeros((1, 1, size), np.float32) for size in sizes)
    if settings.kind == "lts":
        weights = {"generator": params(FrameCoder(settings.width, settings.bands), z)}
    else:
        weights = {"generator": params(generator(settings), z, *others, first_state(settings, 1))}
    if encoder := encoder_of(settings):
        weights["encoder"] = params(encoder, np.zeros((1, settings.frames, settings.bands), "f"))
    return weights


@functools.partial(jax.jit, static_argnums=0)
def encode(settings: Settings, weights: Any, images: jax.Array) -> list[jax.Array]:
    """The mean and the log-variance of the blend of each image, or of each frame's latent."""
    output = encoder_of(settings).apply({"params": weights}, images)
    return jnp.split(output, 2, axis=2) if settings.kind == "lts" else output


def decode_frames(settings: Settings, weights: Any, latent: jax.Array) -> Any:
    return FrameCoder(settings.width, settings.bands).apply({"params": weights}, latent)
