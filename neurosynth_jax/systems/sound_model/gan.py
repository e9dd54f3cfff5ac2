"""The progressively grown generator and critic (Karras et al., 2018).

Their images are [examples, bins, frames], with half the bins and frames at each earlier stage.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import parts
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.errors import UserError, check_range, check_whole_numbers
from neurosynth_jax.nn.initializers import normal
from neurosynth_jax.nn.planar import Conv2d
from neurosynth_jax.systems.sound_model import gabor
from neurosynth_jax.training import devices

STAGES = 5
LAST = STAGES - 1
GROUP = 4  # Examples in each group of the minibatch standard deviation.
_SLOPE, _FIRST_SLOPE = 0.02, 0.2
_CENTRE, _SCALE = -30.0, 10.0
_UNIT_VARIANCE: Any = {"kernel_init": normal(1.0), "bias_init": normal(0.0)}  # See `_equalized`.
_Dense: Any = functools.partial(nn.Dense, **_UNIT_VARIANCE)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shape:
    """The `gan` section of configs/sound_model.py, which explains each value."""

    latent_size: int
    channels: tuple[int, ...]
    frames: int
    pitches: tuple[int, ...] = ()  # The MIDI pitches that the GAN is conditioned on.
    sample_rate: int = 16_000
    standardize: bool
    comb: bool
    grain: bool
    event_width: int
    generator: str
    critic: str
    event_critic: str
    options: parts.Options = ()

    def __post_init__(self) -> None:
        check_whole_numbers("gan", self)
        check_range("gan.latent_size", self.latent_size, 2, 1024)
        check_range("gan.event_width", self.event_width, 0, 1024)
        if len(self.channels) != STAGES or not all(1 <= n <= 1024 for n in self.channels):
            raise UserError(f"gan.channels is {self.channels}: give five numbers up to 1024")
        if self.frames not in [2**n for n in range(1, 10)]:
            raise UserError(f"gan.frames is {self.frames}: use a power of two from 2 to 512")

    def size(self, stage: int) -> tuple[int, int]:
        return (gabor.BINS - 1 >> LAST - stage) + 1, max(self.frames >> LAST - stage, 1)

    def one_hot(self, pitches: Sequence[int | None]) -> np.ndarray:
        """One-hot rows [len(pitches), len(self.pitches)]; of width 0 for an unpitched GAN."""
        rows = [[pitch == known for known in self.pitches] for pitch in pitches]
        return np.array(rows, np.float32).reshape(len(pitches), len(self.pitches))

    def combs(self) -> np.ndarray:
        """[pitches, bins]: near 1 at each harmonic, and falling as the window's spectrum does."""
        spacing = midi_to_hz(np.array(self.pitches, float))[:, None] * gabor.SIZE / self.sample_rate
        bins = np.arange(gabor.BINS)[None]
        away = bins - spacing * np.maximum(np.round(bins / spacing), 1)
        fall = 10 * np.pi * gabor.SPREAD * (away / gabor.SIZE) ** 2 / math.log(10)
        return np.maximum(1 - fall / _SCALE, -1).astype(np.float32)

    def normalize(self, image: Any) -> Any:
        return (image - _CENTRE) / _SCALE if self.standardize else image

    def denormalize(self, image: Any) -> Any:
        return image * _SCALE + _CENTRE if self.standardize else image


def _equalized(params: Any) -> Any:
    """The equalised learning rate: scales unit-variance kernels by He's constant."""

    def scaled(path: Any, x: jax.Array) -> jax.Array:
        return x * math.sqrt(2 / math.prod(x.shape[:-1])) if path[-1].key == "kernel" else x

    return jax.tree.map_with_path(scaled, params)


def shrink(x: Any, size: tuple[int, int]) -> Any:
    """Downsamples [examples, bins, frames, ...] to `size` by nearest neighbours."""
    return x[:, :: (x.shape[1] - 1) // (size[0] - 1), :: x.shape[2] // size[1]]


def grow(x: jax.Array, size: tuple[int, int]) -> jax.Array:
    return x.repeat(2, axis=1)[:, : size[0]].repeat(size[1] // x.shape[2], axis=2)


def _pixel_norm(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1e-8)


def _conv(x: jax.Array, features: int, name: str) -> jax.Array:
    return Conv2d(features, (3, 3 if x.shape[2] > 1 else 1), name=name, **_UNIT_VARIANCE)(x)


def _with_comb(shape: Shape, x: jax.Array, pitch: jax.Array) -> jax.Array:
    if not shape.comb:
        return x
    comb = shrink((pitch @ shape.combs())[:, :, None, None], (x.shape[1], 1))
    return jnp.concatenate([x, jnp.broadcast_to(comb, (*x.shape[:3], 1))], axis=3)


class Generator(nn.Module):
    """Maps z and a one-hot pitch to [examples, bins, frames, 1], or with `grain` to 2 channels."""

    shape: Shape

    @nn.compact
    def __call__(self, z: jax.Array, pitch: jax.Array, stage: int, alpha: Any) -> jax.Array:
        shape, maps = self.shape, []
        x, size = _pixel_norm(jnp.concatenate([z, pitch], axis=1)), shape.size(0)
        x = _Dense(math.prod(size) * shape.channels[0], name="input")(x)
        x = x.reshape(len(x), *size, -1)
        # This layer replaces a convolution as large as the map, so it takes that fan-in.
        x = _pixel_norm(nn.leaky_relu(x / math.sqrt(math.prod(size)), _FIRST_SLOPE))
        for at in range(stage + 1):
            x = _with_comb(shape, grow(x, shape.size(at)) if at else x, pitch)
            for half in range(2):
                x = _conv(x, shape.channels[at], f"stage{at}.{half}")
                x = _pixel_norm(nn.leaky_relu(x, _SLOPE if at or half else _FIRST_SLOPE))
            maps.append(x)

        def output(at: int) -> jax.Array:
            return _Dense(1 + shape.grain, name=f"output{at}")(maps[at])

        if not stage:
            return output(0)
        return alpha * output(stage) + (1 - alpha) * grow(output(stage - 1), shape.size(stage))


def with_grain(shape: Shape, generated: jax.Array, grain: jax.Array) -> jax.Array:
    """The generator's output as an image, with `grain` from `noise_image` at the same size."""
    if not shape.grain:
        return generated[..., 0]
    noisiness = jnp.clip(generated[..., 1], 0, 1)
    return generated[..., 0] + noisiness * (shape.normalize(grain) - shape.normalize(0))


def noise_image(frames: int, rng: np.random.Generator) -> np.ndarray:
    """The image [bins, frames] of white noise, with its mean subtracted."""
    image = gabor.to_image(rng.standard_normal(frames * gabor.HOP))[0].T
    return image - image.mean()


def _deviation(x: jax.Array) -> jax.Array:
    """The minibatch standard deviation as a feature map. Groups span devices."""
    whole = devices.gather_batch(x)
    groups = whole.reshape(math.gcd(len(whole), GROUP), -1, x[0].size)
    deviations = jnp.tile(jnp.sqrt(groups.var(axis=0) + 1e-8).mean(axis=1), len(groups))
    return jnp.broadcast_to(
        devices.own_share(deviations, len(x))[:, None, None, None], (*x.shape[:3], 1)
    )


class Critic(nn.Module):
    """Maps images to scores and pitch logits. It needs the device axis of a training step."""

    shape: Shape

    @nn.compact
    def __call__(
        self, image: jax.Array, pitch: jax.Array, stage: int, alpha: Any
    ) -> tuple[Any, Any]:
        shape = self.shape

        def from_image(at: int) -> jax.Array:
            x = _with_comb(shape, shrink(image, shape.size(at))[..., None], pitch)
            return nn.leaky_relu(_Dense(shape.channels[at], name=f"input{at}")(x), _SLOPE)

        x = from_image(stage)
        for at in range(stage, 0, -1):
            for half in range(2):
                x = nn.leaky_relu(_conv(x, shape.channels[at - half], f"stage{at}.{half}"), _SLOPE)
            x = shrink(x, shape.size(at - 1))
            x = alpha * x + (1 - alpha) * from_image(at - 1) if at == stage else x
        x = _conv(jnp.concatenate([x, _deviation(x)], axis=3), shape.channels[0], "stage0")
        x = _Dense(shape.channels[0], name="hidden")(nn.leaky_relu(x, _SLOPE).reshape(len(x), -1))
        x = _Dense(1 + len(shape.pitches), name="score")(nn.leaky_relu(x, _SLOPE))
        return x[:, 0], x[:, 1:]


parts.register_part("progressive_generator", Generator)
parts.register_part("progressive_critic", Critic)


def _network(shape: Shape, name: str) -> Any:
    return parts.network(shape, name, section="gan", shape=shape)


def apply(shape: Shape, name: str, params: Any, *inputs: Any) -> Any:
    """The "generator" or the "critic"."""
    network = _network(shape, name)
    params = _equalized(params) if isinstance(network, Generator | Critic) else params
    return network.apply({"params": params}, *inputs)


def initial_weights(shape: Shape, key: jax.Array) -> dict[str, Any]:
    """Initial weights of the generator and the critic, for the layers of all stages."""
    keys, pitch = jax.random.split(key), np.zeros((1, len(shape.pitches)), np.float32)
    z = np.zeros((1, shape.latent_size), np.float32)

    def init(_: Any) -> dict[str, Any]:
        params: dict[str, Any] = {"generator": {}, "critic": {}}
        for stage in (0, 2, 4):  # Each also creates the previous stage's input or output layer.
            image = np.zeros((1, *shape.size(stage)), np.float32)
            params["generator"] |= _network(shape, "generator").init(keys[0], z, pitch, stage, 1.0)[
                "params"
            ]
            params["critic"] |= _network(shape, "critic").init(keys[1], image, pitch, stage, 1.0)[
                "params"
            ]
        return params

    return jax.vmap(init, out_axes=None, axis_name=devices.AXIS)(np.zeros(1))
