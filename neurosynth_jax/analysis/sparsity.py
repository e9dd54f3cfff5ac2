"""Estimates of damaged audio that need no training: the sparsest sound within known bounds.

Each shrinks a spectrogram by the power around every bin (Siedenburg, Kowalski and Dörfler, 2014),
under a threshold that falls. None is best everywhere, so several are made.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp._dft import irfft, rfft
from neurosynth_jax.dsp.fourier import frame, hann, overlap_add

_STEPS = 240
_FIRST_THRESHOLD, _DECADES = 0.1, 3.5  # Of the largest magnitude, and how far it falls.


class Search(NamedTuple):
    size: int  # Of its window, in samples at about 48 kHz.
    momentum: float = 0  # Without any it alternates directions (ADMM), which overshoots less.
    frames: int = 7  # Over which a bin's power is averaged.


SEARCHES = (
    Search(1024),
    Search(2048, 0.9),
    Search(4096),
    Search(4096, 0.95, 5),
    Search(8192),
    Search(8192, 0.95, 5),
    Search(16_384, 0.93, 5),
)


def spectra(audio: jax.Array, size: int, hop: int) -> jax.Array:
    """`dsp.stft`, for a whole number of hops."""
    frames = frame(jnp.pad(audio, size // 2), size=size, hop=hop)
    return rfft(frames * hann(size).astype(np.float32)[None])


def waveform(spectra: jax.Array, size: int) -> jax.Array:
    """The inverse of `spectra` at a hop of a quarter, but for a fade at the ends."""
    frames = irfft(spectra, size) * (hann(size) / 1.5).astype(np.float32)[None]
    return overlap_add(frames, hop=size // 4)[size // 2 : -size // 2]


def mean_over_frames(x: jax.Array, frames: int) -> jax.Array:
    padded = jnp.pad(x, [(frames // 2, frames // 2)] + [(0, 0)] * (x.ndim - 1))
    return functools.reduce(jnp.add, (padded[i : i + len(x)] for i in range(frames))) / frames


@functools.partial(jax.jit, static_argnums=0)
def sparsest(search: Search, low: jax.Array, high: jax.Array) -> jax.Array:
    """Audio between two bounds [samples], which may be infinite."""
    size, start = search.size, jnp.clip(0, low, high)
    top = abs(spectra(start, size, size // 4)).max()

    def step(carry: Any, threshold: jax.Array) -> tuple[Any, None]:
        audio, before, dual = carry
        bounded = jnp.clip(audio + search.momentum * (audio - before) - dual, low, high) + dual
        bins = spectra(bounded, size, size // 4)
        around = mean_over_frames(bins.real**2 + bins.imag**2, search.frames)
        shrunk = waveform(bins * jnp.maximum(1 - threshold**2 / (around + 1e-30), 0), size)
        return (shrunk, audio, dual if search.momentum else bounded - shrunk), None

    thresholds = top * _FIRST_THRESHOLD * np.logspace(0, -_DECADES, _STEPS, dtype=np.float32)
    return jnp.clip(jax.lax.scan(step, (start, start, 0 * start), thresholds)[0][0], low, high)
