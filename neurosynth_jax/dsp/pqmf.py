"""The pseudo quadrature mirror filter bank: audio as critically sampled sub-bands, and back."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.arrays import as_signal
from neurosynth_jax.errors import UserError, check_range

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
    """The prototype filter modulated to each band: [steps, sample within a step, band]."""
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
    correction = np.linalg.lstsq(shifted, (lags == 0) / (2 * bands) - shifted @ taps)[0]
    return bands * _modulated(taps + correction, bands)[::-1].transpose(0, 2, 1)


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


def pqmf_analysis(audio: jax.Array, *, bands: int) -> jax.Array:
    """Splits audio into sub-bands of equal width, each at 1/`bands` of its rate.

    The filter bank is Nguyen's (1994), as RAVE uses it (Caillon and Esling, 2021).

    Args:
        audio: [..., samples]. It is padded with zeros to a multiple of 2 · `bands`.
        bands: At least 2.

    Returns:
        [..., steps, bands], with the lowest band first.

    >>> dsp.pqmf_analysis(jnp.ones(1024), bands=8).shape
    (128, 8)
    """
    check_range("bands", bands, 2, 1024)
    audio = as_signal("audio", audio)
    *leading, samples = audio.shape
    rows = jnp.pad(audio.reshape(-1, samples), ((0, 0), (0, -samples % (2 * bands))))
    filtered = _filter(rows.reshape(len(rows), -1, bands), analysis_kernel(bands), reach(bands))
    return _unmirror(filtered).reshape(*leading, -1, bands)


def pqmf_synthesis(sub_bands: jax.Array) -> jax.Array:
    """The inverse of `pqmf_analysis`: [..., steps, bands] to [..., steps · bands], without delay.

    A round trip is exact to about 60 dB, but for some 16 steps at each end.

    >>> audio = dsp.pqmf_synthesis(dsp.pqmf_analysis(jnp.ones(1024), bands=8))
    >>> round(float(audio[512]), 2)
    1.0
    """
    sub_bands = as_signal("sub_bands", sub_bands)
    if sub_bands.ndim < 2 or sub_bands.shape[-2] % 2:
        raise UserError(f"sub_bands has shape {sub_bands.shape}: give [an even count, bands]")
    *leading, steps, bands = sub_bands.shape
    check_range("the number of bands", bands, 2, 1024)
    return _synthesize(sub_bands.reshape(-1, steps, bands), reach(bands)).reshape(*leading, -1)


def pqmf_synthesis_step(history: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`pqmf_synthesis` of a batch, block by block and `reach` steps late.

    The history is the last 2·`reach` steps.
    """
    joined = jnp.concatenate([history, x], axis=1)
    return joined[:, x.shape[1] :], _synthesize(joined, 0)


def _synthesize(x: jax.Array, padding: int) -> jax.Array:
    return _filter(_unmirror(x), synthesis_kernel(x.shape[2]), padding).reshape(len(x), -1)
