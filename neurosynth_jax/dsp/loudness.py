"""Loudness as RMS level in dBFS, where a full-scale sine has −3.01."""

import math

import jax
import jax.numpy as jnp
import numpy as np

SILENCE_DB = -120.0
WINDOW_SECONDS = 0.064


def db_to_gain(level_db: jax.Array) -> jax.Array:
    """The RMS of a level; exactly zero at `SILENCE_DB`."""
    return jnp.where(level_db > SILENCE_DB, jnp.exp(level_db * (math.log(10) / 20)), 0)


def gain_to_db(gain: np.ndarray) -> np.ndarray:
    return np.maximum(20 * np.log10(np.maximum(gain, 1e-30)), SILENCE_DB).astype(np.float32)


def loudness_db(audio: np.ndarray, *, sample_rate: int, hop: int) -> np.ndarray:
    """The level [⌈samples / hop⌉] under a Hann window of 64 ms, centred on sample k·hop.

    The window makes the curve of a steady tone flat down to 32 Hz. Beyond the ends of the audio
    there is taken to be silence.
    """
    whole = len(audio) // hop
    hops, rest = audio[: whole * hop].reshape(whole, hop), audio[whole * hop :]
    power = np.einsum("fn,fn->f", hops, hops).astype(np.float64)
    power = np.append(power, rest @ rest) if len(rest) else power
    reach = max(round(WINDOW_SECONDS / 2 * sample_rate / hop), 1)
    window = np.hanning(4 * reach + 1)[1::2]  # At the middle of each hop.
    mean = np.convolve(power, window / (window.sum() * hop))[reach - 1 :][: len(power)]
    return gain_to_db(np.sqrt(mean))
