"""Mu-law companding to 256 codes, as a matched pair."""

import math

import jax
import jax.numpy as jnp

CODES = 256
_MU = CODES - 1


def encode(audio: jax.Array) -> jax.Array:
    """The nearest code, as a whole float from 0 to 255. Audio beyond ±1 is clipped."""
    companded = jnp.sign(audio) * jnp.log1p(_MU * jnp.minimum(abs(audio), 1)) / math.log(CODES)
    return jnp.round((companded + 1) * (_MU / 2))


def decode(codes: jax.Array) -> jax.Array:
    """Halfway between two codes lies the amplitude at which `encode` changes."""
    companded = codes * (2 / _MU) - 1
    return jnp.sign(companded) * (jnp.exp(abs(companded) * math.log(CODES)) - 1) * (1 / _MU)
