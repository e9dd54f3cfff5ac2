"""The first sine layer, whose frequencies and FiLM are the code itself."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from neurosynth_jax.dsp.sine import polynomial_cosine, polynomial_sine
from neurosynth_jax.nn.siren import EXACT
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH

_BLOCK = 64  # Samples over which a gain counts as a straight line.
GRID = SPAN // _BLOCK + 1  # The ends of those lines.


class Sines(NamedTuple):
    """One stretch's share of the code for the first layer."""

    cycles: jax.Array  # [units]: whole cycles in a stretch, so that a held tone keeps its phase.
    gains: jax.Array  # [frames, 2, units]: of each unit's cosine and its sine.


@functools.cache
def spline(frames: int, points: int) -> np.ndarray:
    """[points, frames]: the cubic spline through frames that reach from one end to the other."""
    curves = CubicSpline(np.linspace(0, 1, frames), np.eye(frames), bc_type="natural")
    return curves(np.linspace(0, 1, points)).astype(np.float32)


def gains_at(gains: jax.Array, points: int) -> jax.Array:
    """[frames, 2, units] to [points, 2, units]."""
    return jnp.tensordot(spline(len(gains), points), gains, 1, precision=EXACT)


def _cosine_and_sine(samples: np.ndarray, cycles: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Both factors are whole and their product is under 2²⁴, so the phase is exact.
    product = samples[:, None].astype(np.float32) * cycles[None]
    turns = (product - STRETCH * jnp.round(product * (1 / STRETCH))) * (1 / STRETCH)
    return polynomial_cosine(turns), polynomial_sine(turns)


def sine_layer(cycles: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The linear map from `Sines.gains` to the sum of the units, [SPAN].

    A phase is that of its block's start plus that within the block. The first goes into the
    gains, which leaves one small matrix product and no array of [SPAN, units].
    """
    cosine, sine = _cosine_and_sine(np.arange(0, SPAN, _BLOCK), cycles)
    within = jnp.concatenate(_cosine_and_sine(np.arange(_BLOCK), cycles), axis=1)
    ramp = np.arange(_BLOCK, dtype=np.float32)[:, None] / _BLOCK
    waves = jnp.concatenate([(1 - ramp) * within, ramp * within], axis=1).T

    def apply(gains: jax.Array) -> jax.Array:
        edges, turned = gains_at(gains, GRID), []
        for side in (edges[:-1], edges[1:]):
            a, b = side[:, 0], side[:, 1]
            turned += [a * cosine + b * sine, b * cosine - a * sine]
        return jnp.matmul(jnp.concatenate(turned, axis=1), waves, precision=EXACT).ravel()

    return apply
