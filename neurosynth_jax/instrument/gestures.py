"""Timing for a take that has no guide, from loudness curves that an instrument has kept."""

from collections.abc import Mapping

import numpy as np

from neurosynth_jax.dsp.loudness import SILENCE_DB, gain_to_db
from neurosynth_jax.instrument.controls import Controls, take_frames


def improvise(
    gestures: Mapping[str, np.ndarray], shares: Controls, *, frames: int, seed: int
) -> np.ndarray:
    """Loudness [frames]: one gesture after another, each a blend by the `shares` at its start.

    Both map the controls of a group: to [count, gesture frames] in dBFS, and to curves.
    """
    rng, levels = np.random.default_rng(seed), np.stack(list(gestures.values()))
    amplitudes = np.where(levels > SILENCE_DB, 10 ** (levels / 20), 0)
    kinds, count, length = levels.shape
    parts = []
    for start in range(0, frames, length):
        now = take_frames(shares, start, 1)
        weights = np.array([now[name][0] for name in gestures]) + 1e-12
        chosen = amplitudes[np.arange(kinds), rng.integers(count, size=kinds)]
        parts.append(weights / weights.sum() @ chosen)
    return gain_to_db(np.concatenate(parts)[:frames])
