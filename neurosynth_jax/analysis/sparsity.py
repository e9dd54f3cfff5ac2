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
from neurosynth_jax.dsp.fourier import frame, hann, overlap_add, power

_FRAMES = 7  # Over which a bin's power is averaged.
_DECADES = 3.5  # By which the threshold falls.


class Search(NamedTuple):
    size: int  # Of its window, in samples at about 48 kHz.
    momentum: float = 0  # Without any it alternates directions (ADMM), which overshoots less.
    bins: int = 1  # Over which the power is averaged. With more, the FFT is twice the window.
    steps: int = 240
    first_threshold: float = 0.1  # Of the largest magnitude.


SEARCHES = (
    Search(1024),
    Search(2048, 0.9),
    Search(4096),
    Search(8192),
    *(Search(size, 0.9, 3, 400, 0.3) for size in (4096, 8192, 16_384)),  # These suit steady tones.
)


def spectra(audio: jax.Array, size: int, hop: int, padding: int = 1) -> jax.Array:
    """`dsp.stft`, for a whole number of hops."""
    frames = frame(jnp.pad(audio, size // 2), size=size, hop=hop)
    return rfft(frames * hann(size).astype(np.float32)[None], padding * size)


def waveform(spectra: jax.Array, size: int, padding: int = 1) -> jax.Array:
    """The inverse of `spectra` at a hop of a quarter, but for a fade at the ends."""
    frames = irfft(spectra, padding * size)[:, :size] * (hann(size) / 1.5).astype(np.float32)[None]
    return overlap_add(frames, hop=size // 4)[size // 2 : -size // 2]


def moving_mean(x: jax.Array, count: int, axis: int = 0) -> jax.Array:
    padded = jnp.pad(x, [(count // 2 * (own == axis),) * 2 for own in range(x.ndim)])
    shifted = (jax.lax.slice_in_dim(padded, i, i + x.shape[axis], axis=axis) for i in range(count))
    return functools.reduce(jnp.add, shifted) / count


@functools.partial(jax.jit, static_argnums=0)
def sparsest(search: Search, low: jax.Array, high: jax.Array) -> jax.Array:
    """Audio between two bounds [samples], which may be infinite."""
    size, padding, start = search.size, min(search.bins, 2), jnp.clip(0, low, high)
    top = abs(spectra(start, size, size // 4)).max()

    def step(carry: Any, threshold: jax.Array) -> tuple[Any, None]:
        audio, before, dual = carry
        bounded = jnp.clip(audio + search.momentum * (audio - before) - dual, low, high) + dual
        bins = spectra(bounded, size, size // 4, padding)
        around = moving_mean(moving_mean(power(bins), search.bins, axis=1), _FRAMES)
        shrunk = waveform(bins * jnp.maximum(1 - threshold**2 / (around + 1e-30), 0), size, padding)
        return (shrunk, audio, dual if search.momentum else bounded - shrunk), None

    shares = search.first_threshold * np.logspace(0, -_DECADES, search.steps, dtype=np.float32)
    return jnp.clip(jax.lax.scan(step, (start, start, 0 * start), top * shares)[0][0], low, high)
