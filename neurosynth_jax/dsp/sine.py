"""A sine that vectorises on the CPU, where `jnp.sin` is computed one element at a time."""

import math

import jax
import jax.numpy as jnp

# Least-squares fits at Chebyshev nodes over [−½, ½] turn, in powers of the squared phase.
_SINE = (6.28318279, -41.3414193, 81.5961374, -76.579674, 41.2036821, -12.2687614)
_COSINE = (0.999999989, -19.7392045, 64.9391174, -85.4501386, 60.1676231, -25.9675685, 6.52861337)


def _horner(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def polynomial_sine(phase_turns: jax.Array) -> jax.Array:
    """sin(2π·phase), within 1e-6, with derivatives of every order."""
    wrapped = phase_turns - jnp.round(phase_turns)
    return wrapped * _horner(_SINE, wrapped * wrapped)


@jax.custom_jvp
def polynomial_cosine(phase_turns: jax.Array) -> jax.Array:
    """cos(2π·phase), within 1e-6, with derivatives of every order."""
    wrapped = phase_turns - jnp.round(phase_turns)
    return _horner(_COSINE, wrapped * wrapped)


polynomial_sine.defjvps(lambda tangent, _, x: tangent * (math.tau * polynomial_cosine(x)))
polynomial_cosine.defjvps(lambda tangent, _, x: tangent * (-math.tau * polynomial_sine(x)))
