"""The pseudo quadrature mirror filter bank: audio as critically sampled sub-bands, and back."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_ATTENUATION_DB = 100


def _lowpass(cutoff: float) -> np.ndarray:
    """Kaiser's design, with a transition as wide as the cutoff, which is in radians a sample."""
    taps = math.ceil((_ATTENUATION_DB - 7.95) / (2.285 * cutoff) + 1) | 1
    ideal = cutoff / np.pi * np.sinc(cutoff / np.pi * (np.arange(taps) - taps // 2))
    return ideal * np.kaiser(taps, 0.1102 * (_ATTENUATION_DB - 8.7))


@functools.cache
def prototype(bands: int) -> np.ndarray:
    """The low-pass whose autocorrelation is nearest to zero at every 2·bands samples."""

    def error(cutoff: float) -> float:
        taps = _lowpass(cutoff)
        return np.abs(np.correlate(taps, taps, "full")[len(taps) - 1 :: 2 * bands][1:]).max()

    best, span = 0.55 * np.pi / bands, 0.05 * np.pi / bands
    for _ in range(4):
        best, span = min(np.linspace(best - span, best + span, 21), key=error), span / 10
    return _lowpass(best)


def reach(bands: int) -> int:
    """How many sub-band steps the filters look each way."""
    return math.ceil((len(prototype(bands)) // 2 + 1) / bands)


def _modulated(taps: np.ndarray, bands: int) -> np.ndarray:
    """[steps, sample within a step, band]."""
    time, band = np.arange(len(taps))[:, None] - len(taps) // 2, np.arange(bands)
    phase = (2 * band + 1) * np.pi * time / (2 * bands) + (-1.0) ** band * np.pi / 4
    before = reach(bands) * bands - len(taps) // 2
    padded = np.pad(2 * taps[:, None] * np.cos(phase), ((before, before + bands - 1), (0, 0)))
    return padded.reshape(-1, bands, bands).astype(np.float32)


@functools.cache
def analysis_kernel(bands: int) -> np.ndarray:
    return _modulated(prototype(bands), bands)


@functools.cache
def synthesis_kernel(bands: int) -> np.ndarray:
    """[steps, band, sample within a step].

    The prototype is changed by the least, about 0.1%, that takes the ripple out of a round trip.
    """
    taps = prototype(bands)
    lags = 2 * bands * np.arange(-(reach(bands) // 2), reach(bands) // 2 + 1)
    shifted = np.stack([np.eye(len(taps), k=int(lag)) @ taps for lag in lags])
    change = np.linalg.lstsq(shifted, (lags == 0) / (2 * bands) - shifted @ taps)[0]
    return bands * _modulated(taps + change, bands)[::-1].transpose(0, 2, 1)


def _unmirror(x: jax.Array) -> jax.Array:
    """Decimation turns odd bands upside down, and negating every other step rights them."""
    odd = (np.arange(2)[:, None] == 0) & (np.arange(x.shape[2]) % 2 == 1)[None]
    signs = np.where(odd, -1, 1).astype(np.float32)
    return (x.reshape(-1, *signs.shape) * signs[None]).reshape(x.shape)


def _filter(x: jax.Array, kernel: Any, padding: int) -> jax.Array:
    layout = ("NWC", "WIO", "NWC")
    return jax.lax.conv_general_dilated(
        x, kernel, (1,), [(padding, padding)], dimension_numbers=layout, precision="highest"
    )


def analyze(audio: jax.Array, bands: int) -> jax.Array:
    """[examples, steps · bands] to [examples, steps, bands], for an even number of steps."""
    return _unmirror(
        _filter(audio.reshape(len(audio), -1, bands), analysis_kernel(bands), reach(bands))
    )


def _synthesize(x: jax.Array, padding: int) -> jax.Array:
    return _filter(_unmirror(x), synthesis_kernel(x.shape[2]), padding).reshape(len(x), -1)


def synthesize(x: jax.Array) -> jax.Array:
    """The inverse of `analyze`, but for the first and last `reach` steps."""
    return _synthesize(x, reach(x.shape[2]))


def synthesize_on(history: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`synthesize` block by block, `reach` steps late. The history is the last 2·`reach` steps."""
    joined = jnp.concatenate([history, x], axis=1)
    return joined[:, x.shape[1] :], _synthesize(joined, 0)
