"""Sine layers (Sitzmann et al., 2020) under FiLM, as in π-GAN (Chan et al., 2021).

Parameters and arithmetic are apart: a layer's `weights` gives an `Affine`, and `film_sine` applies
it. So a trainer normalises the weights once in a step, and not again for every sound.
"""

import math
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_float32, as_signal, check_axes
from neurosynth_jax.dsp.sine import polynomial_sine
from neurosynth_jax.nn._sines import EXACT, film_sine
from neurosynth_jax.nn.initializers import Initializer, uniform
from neurosynth_jax.nn.weight_norm import lengths_of, weight_norm


class Affine(NamedTuple):
    kernel: jax.Array  # [inputs, outputs]
    bias: jax.Array  # [outputs]

    def __call__(self, x: jax.Array) -> jax.Array:
        """Maps [points, inputs] to [points, outputs]."""
        if len(self.kernel) == 1:  # As a plain product, this fuses with what follows.
            return x * self.kernel + self.bias[None]
        return jnp.matmul(x, self.kernel, precision=EXACT) + self.bias[None]


class Film(NamedTuple):
    """Feature-wise linear modulation (FiLM; Perez et al., 2018): x ↦ (scale + γ)·x + β.

    In a `SineLayer`, the scale is ω₀ and β is a phase in radians.

    Attributes:
        gamma, beta: Each [features].

    >>> nn.Film(gamma=jnp.array([0.0, 1.0]), beta=jnp.zeros(2))(jnp.ones((1, 2))).tolist()
    [[1.0, 2.0]]
    """

    gamma: jax.Array
    beta: jax.Array

    def __call__(self, x: jax.Array, scale: float = 1.0) -> jax.Array:
        """Modulates [points, features]."""
        gamma, beta = (as_float32(part)[..., None, :] for part in self)
        return (scale + gamma) * as_signal("x", x) + beta


def siren_uniform(omega: float | None) -> Initializer:
    """SIREN's initialiser: within ±√(6 / inputs) / ω₀, or for None a first layer's ±1 / inputs."""

    def initialize(key: jax.Array, shape: tuple[int, int]) -> jax.Array:
        bound = math.sqrt(6 / shape[0]) / omega if omega else 1 / shape[0]
        return uniform(-bound, bound)(key, shape)

    return initialize


def _normalized(
    module: nn.Module, shape: tuple[int, int], kernel_init: Initializer, bias_init: Initializer
) -> Affine:
    direction = module.param("direction", kernel_init, shape)
    length = module.param("length", lambda _: lengths_of(direction))
    return Affine(weight_norm(direction, length), module.param("bias", bias_init, shape[1:]))


class NormalizedDense(nn.Module):
    """The weights of a dense layer under weight normalisation."""

    features: int
    kernel_init: Initializer
    bias_init: Initializer

    @nn.compact
    def weights(self, inputs: int) -> Affine:
        return _normalized(self, (inputs, self.features), self.kernel_init, self.bias_init)


class SineLayer(nn.Module):
    """sin((ω₀ + γ)·(xW + b) + β): SIREN's layer (Sitzmann et al., 2020), weight-normalised.

    It maps [points, inputs] and an optional `Film` to [points, features].

    Attributes:
        features: Units.
        omega: ω₀.
        first: Whether its inputs are coordinates, which changes the default `kernel_init`.
        kernel_init: By default SIREN's.
        bias_init: By default uniform from 0 to 2π.

    >>> layer, time = nn.SineLayer(16, omega=30.0, first=True), jnp.linspace(-1, 1, 50)[:, None]
    >>> layer.apply(layer.init(jax.random.key(0), time), time).shape
    (50, 16)
    """

    features: int
    omega: float = 30.0
    first: bool = False
    kernel_init: Initializer | None = None
    bias_init: Initializer | None = None

    def __call__(self, x: jax.Array, film: Film | None = None) -> jax.Array:
        check_axes("x", x, "points", "inputs")
        film = Film(*map(as_float32, film or [jnp.zeros(self.features)] * 2))
        return film_sine(as_float32(x), self.weights(x.shape[1]), film, self.omega)

    @nn.compact
    def weights(self, inputs: int) -> Affine:
        kernel_init = self.kernel_init or siren_uniform(None if self.first else self.omega)
        bias_init = self.bias_init or uniform(0, math.tau)
        return _normalized(self, (inputs, self.features), kernel_init, bias_init)


class MappingNetwork(nn.Module):
    """π-GAN's network (Chan et al., 2021) from a latent [..., size] to a `Film`.

    Attributes:
        features: Units that the FiLM modulates.
        width, layers: Of the hidden layers, which have a leaky ReLU. With none it is linear.

    >>> mapping, latent = nn.MappingNetwork(features=16, width=32, layers=2), jnp.zeros(8)
    >>> mapping.apply(mapping.init(jax.random.key(0), latent), latent).gamma.shape
    (16,)
    """

    features: int
    width: int = 256
    layers: int = 3

    @nn.compact
    def __call__(self, latent: jax.Array) -> Film:
        latent, slope = as_float32(latent), 0.2

        def dense(x: jax.Array, outputs: int, scale: float, name: str) -> jax.Array:
            variance = scale**2 * 2 / (1 + slope**2)
            bound = x.shape[-1] ** -0.5
            return nn.Dense(
                outputs,
                kernel_init=nn.initializers.variance_scaling(variance, "fan_in", "normal"),
                bias_init=uniform(-bound, bound),
                precision=EXACT,
                name=name,
            )(x)

        for index in range(self.layers):
            latent = nn.leaky_relu(dense(latent, self.width, 1.0, f"hidden_{index}"), slope)
        return Film(*jnp.split(dense(latent, 2 * self.features, 0.25, "output"), 2, axis=-1))


def framewise_sine(x: jax.Array, layer: Affine, film: Film, omega: float) -> jax.Array:
    """`film_sine` for [frames, points, inputs], where each frame has a FiLM of its own."""
    y = layer(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1)
    return polynomial_sine(film(y, omega) * (1 / math.tau))
