"""Mu-law companding to 256 codes, as a matched pair."""

import math

import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_float32, as_signal

CODES = 256
_MU = CODES - 1


def mulaw_encode(audio: jax.Array) -> jax.Array:
    """Each sample's nearest μ-law code, as in WaveNet (van den Oord et al., 2016).

    Codes are whole floats from 0 to 255, and audio beyond ±1 is clipped.

    >>> dsp.mulaw_encode(jnp.array([-1.0, 0.1, 1.0])).tolist()
    [0.0, 203.0, 255.0]
    """
    audio = as_signal("audio", audio)
    companded = jnp.sign(audio) * jnp.log1p(_MU * jnp.minimum(abs(audio), 1)) / math.log(CODES)
    return jnp.round((companded + 1) * (_MU / 2))


def mulaw_decode(codes: jax.Array) -> jax.Array:
    """The amplitude, from −1 to 1, of each code of `mulaw_encode`.

    Codes may be fractional: halfway between two lies the amplitude at which the encoder changes.

    >>> round(float(dsp.mulaw_decode(jnp.array(203.0))), 2)
    0.1
    """
    companded = as_float32(codes) * (2 / _MU) - 1
    return jnp.sign(companded) * (jnp.exp(abs(companded) * math.log(CODES)) - 1) * (1 / _MU)
