"""Levels in decibels. Given NumPy arrays these compute in NumPy, which needs no compiling."""

import math
from typing import Any

import numpy as np

from neurosynth_jax.dsp.arrays import as_signal, check_rate, namespace, widened
from neurosynth_jax.errors import check_count

SILENCE_DB = -120.0
WINDOW_SECONDS = 0.064


def db_to_gain(level_db: Any) -> Any:
    """10^(level / 20) for each element, but exactly 0 from −120 dB down, which means silence.

    >>> round(float(dsp.db_to_gain(-20.0)), 6)
    0.1
    """
    xp = namespace(level_db)
    level_db = widened(level_db)
    return xp.where(level_db > SILENCE_DB, xp.exp(level_db * (math.log(10) / 20)), 0)


def gain_to_db(gain: Any) -> Any:
    """20·log₁₀(gain) for each element, as float32, and no lower than −120 dB.

    >>> float(dsp.gain_to_db(0.0))
    -120.0
    """
    xp = namespace(gain)
    return xp.maximum(20 * xp.log10(xp.maximum(widened(gain), 1e-7)), SILENCE_DB).astype(np.float32)


def loudness_db(audio: Any, *, sample_rate: int, hop: int) -> Any:
    """The root-mean-square level in dBFS, unweighted, where a full-scale sine has −3.01.

    It is taken under a Hann window of 64 ms, which makes a steady tone's curve flat down to
    32 Hz. Beyond the ends of the audio there is silence.

    Args:
        audio: [samples].
        sample_rate: In Hz.
        hop: Samples from one frame to the next. Frame k is centred on sample k·hop.

    Returns:
        [⌈samples / hop⌉], no lower than −120.

    >>> level = dsp.loudness_db(0.1 * jnp.ones(16_000), sample_rate=16_000, hop=160)
    >>> level.shape, round(float(level[50]))
    ((100,), -20)
    """
    audio = as_signal("audio", audio, "samples")
    check_rate(sample_rate)
    check_count("hop", hop)
    xp, whole = namespace(audio), len(audio) // hop
    hops, rest = audio[: whole * hop].reshape(whole, hop), audio[whole * hop :]
    power = xp.einsum("fn,fn->f", hops, hops)
    power = xp.append(power, rest @ rest) if len(rest) else power
    reach = max(round(WINDOW_SECONDS / 2 * sample_rate / hop), 1)
    window = np.hanning(4 * reach + 1)[1::2]  # At the middle of each hop.
    mean = xp.convolve(power, window / (window.sum() * hop))[reach - 1 :][: len(power)]
    return gain_to_db(xp.sqrt(xp.maximum(mean, 1e-14)))
