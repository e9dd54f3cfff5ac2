"""Sine layers (Sitzmann et al., 2020) under FiLM, as in π-GAN (Chan et al., 2021).

Parameters and arithmetic are apart: a module gives an `Affine` once per step, and pure functions
apply it to each sound. So weight normalisation is not repeated for every sound of a batch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.sine import polynomial_sine

# These products become phases, which an accelerator's default of bfloat16 would turn to noise.
EXACT = jax.lax.Precision.HIGHEST


class Affine(NamedTuple):
    kernel: jax.Array  # [inputs, outputs]
    bias: jax.Array  # [outputs]

    def __call__(self, x: jax.Array) -> jax.Array:
        """Maps [points, inputs] to [points, outputs]."""
        if len(self.kernel) == 1:  # As a plain product, this fuses with what follows.
            return x * self.kernel + self.bias[None]
        return jnp.matmul(x, self.kernel, precision=EXACT) + self.bias[None]


class Film(NamedTuple):
    """One sound's feature-wise modulation."""

    gamma: jax.Array  # [features], added to ω₀
    beta: jax.Array  # [features], in radians


def uniform(low: float, high: float) -> Callable[..., jax.Array]:
    """An initialiser that draws from [low, high)."""
    return functools.partial(jax.random.uniform, minval=low, maxval=high)


class NormalizedAffine(nn.Module):
    """The weights of a dense layer, each column a direction times a length.

    Weight normalisation is from Salimans and Kingma (2016). The kernel starts uniform within
    ±`kernel_bound`, and the bias uniform within `bias_range`.
    """

    inputs: int
    outputs: int
    kernel_bound: float
    bias_range: tuple[float, float]

    @nn.compact
    def __call__(self) -> Affine:
        shape = (self.inputs, self.outputs)
        direction = self.param("direction", uniform(-self.kernel_bound, self.kernel_bound), shape)
        norm = jnp.linalg.norm(direction, axis=0)
        length = self.param("length", lambda _: norm)
        bias = self.param("bias", uniform(*self.bias_range), (self.outputs,))
        return Affine(direction * (length / norm)[None], bias)


class MappingNetwork(nn.Module):
    """Maps a latent [..., size] to the FiLM of `features` units."""

    features: int
    width: int
    layers: int

    @nn.compact
    def __call__(self, latent: jax.Array) -> Film:
        slope = 0.2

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


def film_sine(x: jax.Array, layer: Affine, film: Film, omega: float) -> jax.Array:
    """sin((ω₀ + γ)·(xW + b) + β) for one sound: [points, inputs] to [points, outputs]."""
    return jax.lax.platform_dependent(
        x, layer, omega + film.gamma, film.beta, cpu=folded_sine, default=plain_sine
    )


def film_sines(x: jax.Array, layers: Sequence[Affine], film: Film, omega: float) -> jax.Array:
    """`film_sine` through each of some layers of one shape: [points, width] to the same."""

    def unrolled(x: jax.Array, layers: Sequence[Affine], film: Film) -> jax.Array:
        for layer in layers:
            x = film_sine(x, layer, film, omega)
        return x

    if not layers:
        return x
    looped = functools.partial(looped_sines, omega=omega)
    return jax.lax.platform_dependent(x, layers, film, cpu=unrolled, default=looped)


def looped_sines(x: jax.Array, layers: Sequence[Affine], film: Film, omega: float) -> jax.Array:
    """`film_sines` as a loop, since a TPU's compiler takes long over each layer that it sees."""

    def step(x: jax.Array, layer: Affine) -> tuple[jax.Array, None]:
        return plain_sine(x, layer, omega + film.gamma, film.beta), None

    return jax.lax.scan(step, x, jax.tree.map(lambda *parts: jnp.stack(parts), *layers))[0]


def plain_sine(x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array) -> jax.Array:
    return jnp.sin(scale[None] * layer(x) + shift[None])


def folded_sine(x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """`plain_sine` with the modulation moved into the weights, which spares a pass over x."""
    turns_per_unit = scale / math.tau
    offset_turns = turns_per_unit * layer.bias + shift / math.tau
    # The offset is hundreds of turns; whole ones would only cost the sum its precision.
    folded = Affine(layer.kernel * turns_per_unit[None], offset_turns - jnp.round(offset_turns))
    return polynomial_sine(folded(x))


def framewise_sine(x: jax.Array, layer: Affine, film: Film, omega: float) -> jax.Array:
    """`film_sine` for [frames, points, inputs], where each frame has a FiLM of its own."""
    y = layer(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1)
    return polynomial_sine(
        ((omega + film.gamma)[:, None] * y + film.beta[:, None]) * (1 / math.tau)
    )
