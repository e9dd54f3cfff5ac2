"""Restoring the samples that a recording has lost."""

import functools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy
from flax import traverse_util
from numpy.typing import ArrayLike

from neurosynth_jax.analysis import blending, sparsity
from neurosynth_jax.analysis.damage import Damage, find_damage
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import as_mono
from neurosynth_jax.precision import in_32_bits
from neurosynth_jax.progress import progress_bar

WEIGHTS = Path(__file__).with_name("blender.safetensors")
BLEND_SIZE = 2048  # Sizes are in samples at about 48 kHz.
_OVERLAP, _BLOCKS = 8192, (2**15, 2**16, 2**17)


def bounds_of(audio: np.ndarray, damage: Damage) -> tuple[np.ndarray, np.ndarray]:
    """Between what each sample lay: a clipped one was at least as large as it is now."""
    low = np.where(damage.dropped | damage.clipped & (audio < 0), -np.inf, audio)
    high = np.where(damage.dropped | damage.clipped & (audio > 0), np.inf, audio)
    return low.astype(np.float32), high.astype(np.float32)


def estimate_each(low: np.ndarray, high: np.ndarray, scale: float = 1) -> np.ndarray:
    """[searches, samples], with windows `scale` times as long."""
    searches = (x._replace(size=round(scale * x.size)) for x in sparsity.SEARCHES)
    return np.stack([sparsity.sparsest(search, low, high) for search in searches])


@functools.cache
def shipped_weights() -> Any:
    return traverse_util.unflatten_dict(safetensors.numpy.load_file(WEIGHTS), sep="/")


@functools.partial(jax.jit, static_argnums=0)
def _blend(size: int, weights: Any, *given: Any) -> Any:
    cues = blending.cues(*given, size=size)  # type: ignore[misc]
    return blending.Blender(size).apply({"params": weights}, cues, *given)


def repair(audio: ArrayLike, *, sample_rate: int) -> np.ndarray:
    """Mono audio with its clipped peaks and short dropouts restored. Other samples stay."""
    limits.check_sample_rate(sample_rate)
    sound = as_mono(audio)
    return restore(sound, find_damage(sound, sample_rate=sample_rate), sample_rate=sample_rate)


@in_32_bits
def restore(
    audio: np.ndarray, damage: Damage, *, sample_rate: int, weights: Any = None
) -> np.ndarray:
    """float32 [samples], in which only the damaged ones differ from `audio`.

    It works at the audio's own rate, since resampling would smear the damage over its neighbours.
    """
    scale = 2.0 ** round(math.log2(min(max(sample_rate, 6000), 192_000) / 44_100))
    overlap = round(scale * _OVERLAP)
    size = round(
        scale * next((x for x in _BLOCKS if scale * x >= len(audio) + 2 * overlap), _BLOCKS[-1])
    )
    fade = np.sin(np.pi / 2 * (np.arange(overlap, dtype=np.float32) + 0.5) / overlap) ** 2
    window = np.concatenate([fade, np.ones(size - 2 * overlap, np.float32), fade[::-1]])
    damaged = damage.clipped | damage.dropped
    restored = np.where(damaged, 0, audio).astype(np.float32)
    starts = [
        x
        for x in range(-overlap, len(audio), size - overlap)
        if damaged[max(x, 0) : x + size].any()
    ]
    for start in progress_bar(starts, desc="Repairing", unit="block"):
        part, early = slice(max(start, 0), start + size), max(-start, 0)
        low, high = bounds_of(audio[part], Damage(*(x[part] for x in damage)))
        peak = np.abs(np.clip(0, low, high)).max() + np.float32(1e-30)
        beyond = early, size - early - len(low)  # Nothing is known of what lay outside the sound.
        low, high = (
            window * np.pad(x / peak, beyond, constant_values=side)
            for x, side in ((low, -np.inf), (high, np.inf))
        )
        estimates = estimate_each(low, high, scale)
        blend = _blend(
            round(scale * BLEND_SIZE), weights or shipped_weights(), estimates, low, high
        )
        restored[part] += damaged[part] * peak * np.asarray(blend)[early : size - beyond[1]]
    return restored
