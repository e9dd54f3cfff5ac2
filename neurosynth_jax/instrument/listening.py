"""Pitch and loudness by a causal, exportable function, for live input and for the browser."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.analysis.tracking import HOP, YIN_DELAY
from neurosynth_jax.dsp import loudness, pitch
from neurosynth_jax.precision import in_32_bits

SAMPLE_RATE = pitch.YIN_RATE_HZ
FRAMES = 2  # In each call.
WINDOW = pitch.YIN_WINDOW + (FRAMES - 1) * HOP
_LOUDNESS_WINDOW = round(loudness.WINDOW_SECONDS * SAMPLE_RATE)
# How many samples before the end of its window lies the moment that each result describes.
DELAYS = {"pitch": YIN_DELAY, "confidence": YIN_DELAY, "loudness": _LOUDNESS_WINDOW // 2}


@in_32_bits
def listen(audio: jax.Array) -> dict[str, jax.Array]:
    """Curves [FRAMES], a `HOP` apart, for the latest [WINDOW] samples."""
    starts = range(0, FRAMES * HOP, HOP)
    windows = jnp.stack([audio[start : start + pitch.YIN_WINDOW] for start in starts])
    pitches, confidence = pitch.yin_of_windows(windows, pitch.correlate_directly)
    weights = np.hanning(_LOUDNESS_WINDOW).astype(np.float32)
    power = windows[:, -_LOUDNESS_WINDOW:] ** 2 @ (weights / weights.sum())
    level_db = jnp.log(jnp.maximum(power, 10 ** (loudness.SILENCE_DB / 10))) * (10 / math.log(10))
    return {"pitch": pitches, "confidence": confidence, "loudness": level_db}
