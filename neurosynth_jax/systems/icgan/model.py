"""The networks that an instrument keeps, as functions of their weights."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.systems.icgan import features
from neurosynth_jax.systems.icgan.networks import Encoder, FrameCoder, Generator
from neurosynth_jax.systems.icgan.settings import Settings


def encoder_of(settings: Settings) -> Any:
    if settings.kind == "lts":
        return FrameCoder(settings.width, 2 * settings.latent_size)
    return Encoder(settings) if settings.kind == "icgan" else None


def first_state(settings: Settings, examples: int) -> np.ndarray:
    return np.zeros((settings.layers, examples, settings.width), np.float32)


def guides(settings: Settings, loudness: jax.Array, frame_noise: jax.Array) -> jax.Array:
    """The generator's inputs beside z and the blend: the envelope and per-frame noise."""
    parts = [features.envelope(settings, loudness)] if settings.envelope else []
    return jnp.concatenate([*parts, frame_noise], axis=-1)


@functools.lru_cache(maxsize=8)
def weight_shapes(settings: Settings) -> dict[str, Any]:
    return shapes_of(lambda key: initial_weights(settings, key))


def initial_weights(settings: Settings, key: jax.Array) -> dict[str, Any]:
    keys = iter(jax.random.split(key))

    def params(network: Any, *inputs: Any) -> Any:
        return network.init(next(keys), *inputs)["params"]

    sizes = settings.latent_size, len(settings.classes), settings.envelope + settings.frame_noise
    z, *others = (np.zeros((1, 1, size), np.float32) for size in sizes)
    if settings.kind == "lts":
        found = {"generator": params(FrameCoder(settings.width, settings.bands), z)}
    else:
        found = {"generator": params(Generator(settings), z, *others, first_state(settings, 1))}
    if encoder := encoder_of(settings):
        found["encoder"] = params(encoder, np.zeros((1, settings.frames, settings.bands), "f"))
    return found


@functools.partial(jax.jit, static_argnums=0)
def encode(settings: Settings, weights: Any, images: jax.Array) -> list[jax.Array]:
    """The mean and the log-variance of the blend of each image, or of each frame's latent."""
    found = encoder_of(settings).apply({"params": weights}, images)
    return jnp.split(found, 2, axis=2) if settings.kind == "lts" else found


def decode_frames(settings: Settings, weights: Any, latent: jax.Array) -> Any:
    return FrameCoder(settings.width, settings.bands).apply({"params": weights}, latent)
