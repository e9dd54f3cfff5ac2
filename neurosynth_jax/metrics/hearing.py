"""Mean opinion scores by two models of hearing, from 1 to 5. Both take 48 kHz."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.metrics.waveform import mean_over_channels

RATE_HZ = 48_000
_PART_SECONDS = 10  # Both align the two sounds, in a time that grows faster than their length.


def _mean_over_parts(
    score: Callable[..., float],
    pair: tuple[np.ndarray, np.ndarray],
    sample_rate: int,
    least_seconds: float,
) -> float | None:
    """Of the parts in which either sounds. None if there is none, or if they are too short."""
    a, b = (resample(x, from_rate=sample_rate, to_rate=RATE_HZ) for x in pair)
    if len(a) < least_seconds * RATE_HZ:
        return None
    count = -(-len(a) // (_PART_SECONDS * RATE_HZ))
    parts = zip(np.array_split(a, count), np.array_split(b, count), strict=True)
    scores = [score(*part) for part in parts if np.any(part)]
    return float(np.mean(scores)) if scores and np.isfinite(scores).all() else None


@mean_over_channels
def zimtohrli(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float | None:
    """Alakuijala et al. (2025). It depends on the level, as full scale stands for a loudness."""
    from zimtohrli import mos_from_signals

    return _mean_over_parts(mos_from_signals, (reference, estimate), sample_rate, 0.1)


@functools.cache
def _visqol() -> Any:
    from visqol import VisqolApi

    logging.getLogger("visqol").setLevel(logging.ERROR)
    api = VisqolApi()
    api.create(mode="audio")
    return api


@mean_over_channels
def visqol(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float | None:
    """Version 3 (Chinen et al., 2020) in its mode for audio, where a copy scores 4.73."""

    def score(a: np.ndarray, b: np.ndarray) -> float:
        return _visqol().measure_from_arrays(np.float64(a), np.float64(b), RATE_HZ).moslqo

    return _mean_over_parts(score, (reference, estimate), sample_rate, 1)
