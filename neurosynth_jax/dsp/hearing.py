"""Zwicker's specific loudness (ISO 532 B), and the sharpness and boominess that follow from it.

Departures from the standard, which keep it smooth: third-octave levels come from a power
spectrum, and its table of upper slopes is one power law.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

_FULL_SCALE_DB = 100  # The sound pressure level of an RMS of 1.
_THIRDS_HZ = 1000 * 10 ** (np.arange(-16, 12) / 10)  # 25 Hz to 12.5 kHz.
_BARK = np.arange(1, 241) / 10
# What the ear takes off the eleven lowest thirds, at 45 dB and at 100 dB.
_QUIET_LOSS_DB = np.array([32, 24, 16, 10, 5, 0, 7, 3, 0, 2, 0] + [0] * 17, np.float32)
_LOUD_LOSS_DB = np.array([18, 12, 9, 6, 2, 0, 3, 1, 0, 1, 0] + [0] * 17, np.float32)
# The rest are by critical band. The first three gather several thirds.
_BAND_OF_THIRD = np.array([0] * 6 + [1] * 3 + [2] * 2 + list(range(3, 20)))
_THRESHOLD_DB = np.array([30, 18, 12, 8, 7, 6, 5, 4] + [3] * 12)
_EAR_LOSS_DB = np.array([0] * 10 + [-0.5, -1.6, -3.2, -5.4, -5.6, -4, -1.5, 2, 5, 12])
_WIDTH_LOSS_DB = np.array([
    -0.25, -0.6, -0.8, -0.8, -0.5, 0, 0.5, 1.1, 1.5, 1.7, 1.8, 1.8, 1.7, 1.6, 1.4, 1.2, 0.8, 0.5,
    0, -0.5,
])  # fmt: skip
_EDGES_BARK = np.array([
    0, 0.9, 1.8, 2.8, 3.5, 4.4, 5.4, 6.6, 7.9, 9.2, 10.6, 12.3, 13.8, 15.2, 16.7, 18.1, 19.3, 20.6,
    21.8, 22.7, 23.6,
])  # fmt: skip
_SLOPE_POWER, _SLOPE_PER_BARK = 0.35, 0.3  # This power of the loudness falls in a straight line.
_TINY = 1e-9


def _row(values: np.ndarray) -> np.ndarray:
    return values[None].astype(np.float32)


@functools.cache
def _thirds(bins: int, sample_rate: int) -> np.ndarray:
    """[bins, thirds]: the power responses of second-order Butterworth band-passes."""
    hz = np.maximum(np.linspace(0, sample_rate / 2, bins), 1e-3)[:, None]
    detuning = (hz / _THIRDS_HZ - _THIRDS_HZ / hz) / (2 ** (1 / 6) - 2 ** (-1 / 6))
    return (1 / (1 + detuning**4)).astype(np.float32)


def specific_loudness(power: jax.Array, *, sample_rate: int) -> jax.Array:
    """Sone per Bark [frames, 240], from [frames, bins] powers that sum to the mean square."""
    thirds = power @ _thirds(power.shape[1], sample_rate) * 10 ** (_FULL_SCALE_DB / 10) + _TINY
    loud = jnp.clip((jnp.log(thirds) * (10 / math.log(10)) - 45) / 55, 0, 1)
    loss_db = _row(_QUIET_LOSS_DB) + loud * _row(_LOUD_LOSS_DB - _QUIET_LOSS_DB)
    bands = thirds * 10 ** (-loss_db / 10) @ np.eye(20, dtype=np.float32)[_BAND_OF_THIRD]
    over = bands * _row(10 ** (-(_EAR_LOSS_DB + _WIDTH_LOSS_DB + _THRESHOLD_DB) / 10))
    core = _row(0.0635 * 10 ** (0.025 * _THRESHOLD_DB)) * ((0.75 + 0.25 * over) ** 0.25 - 1)
    # Each band masks those above it along a slope. `edge` is how much reaches a band's lower edge.
    core = jnp.maximum(core, _TINY) ** _SLOPE_POWER
    gaps = _EDGES_BARK[None, :] - _EDGES_BARK[1:, None]
    falls = np.where(gaps >= 0, _SLOPE_PER_BARK * gaps, 1e3).astype(np.float32)
    edge = jnp.max(core[:, :, None] - falls[None], axis=1)
    band = np.searchsorted(_EDGES_BARK, _BARK - 1e-6) - 1
    spread = np.eye(21, dtype=np.float32)[band].T
    slope = jnp.maximum(edge, 0) @ spread - _row(_SLOPE_PER_BARK * (_BARK - _EDGES_BARK[band]))
    return jnp.maximum(jnp.maximum(core @ spread[:20], slope), _TINY) ** (1 / _SLOPE_POWER)


def _log10(x: jax.Array) -> jax.Array:
    return jnp.log(x) / math.log(10)


def _share(loudness: jax.Array, weights: np.ndarray) -> jax.Array:
    return loudness @ weights.astype(np.float32) / loudness.sum(axis=1)


def sharpness(loudness: jax.Array) -> jax.Array:
    """Fastl's sharpness of `specific_loudness`, on AudioCommons' scale of about 0 to 100."""
    rise = np.where(_BARK > 14, np.polyval([0.00012, -0.0056, 0.1, -0.81, 3.5], _BARK), 1)
    return 102.505 * _log10(0.11 * _share(loudness, rise * _BARK) + 1) + 34.433


def boominess(loudness: jax.Array) -> jax.Array:
    """Hatano and Hashimoto's booming index of `specific_loudness`, on AudioCommons' scale.

    Its term for the bass, one number per clip there, is taken frame by frame.
    """
    hz = 600 * np.sinh(_BARK / 6)
    weights = 2.13 * np.exp(-0.151 * (1 + np.log((hz + 1) / 25) / np.log(1.26)))
    weights[:4] = 0.8, 1.05, 1.10, 1.18
    level = 10 * _log10(jnp.sum(10 ** jnp.minimum(loudness * _row(weights) / 10, 30), axis=1))
    bell = np.where(_BARK <= 7, np.exp(-0.01 * (10 * _BARK - 35) ** 2), 0)
    bass = loudness @ bell.astype(np.float32)
    index = level * _share(loudness, hz < 280)
    return 43.674 * _log10(index + 1) - 10.901 * _log10(bass + 1) + 26.837
