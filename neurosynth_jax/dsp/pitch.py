"""Pitch: unit conversions, and YIN (de Cheveigné and Kawahara, 2002)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

YIN_RATE_HZ = 16_000
YIN_SPAN = 512  # The newest 32 ms are compared with earlier ones.
_LAGS = 640  # Down to 25 Hz.
YIN_WINDOW = YIN_SPAN + _LAGS
_MARGIN = 0.1  # The first dip within this of the deepest one is the period.
_FINE_LAG = 128

Correlate = Callable[[jax.Array, jax.Array], jax.Array]


def hz_to_midi(frequency_hz: np.ndarray) -> np.ndarray:
    return 69 + 12 * np.log2(frequency_hz / 440)


def numpy_midi_to_hz(pitch: Any) -> Any:
    """In the precision of its argument, where `midi_to_hz` has only float32."""
    return 440 * 2 ** ((pitch - 69) / 12)


def midi_to_hz(pitch: jax.Array) -> jax.Array:
    return 440 * jnp.exp((pitch - 69) * (math.log(2) / 12))


def correlate_by_fft(windows: jax.Array, parts: jax.Array) -> jax.Array:
    """Σₙ parts[n]·windows[n + lag] for each lag that fits, row by row."""
    size = windows.shape[1]
    product = jnp.fft.rfft(windows) * jnp.conj(jnp.fft.rfft(parts, size))
    return jnp.fft.irfft(product, size)[:, : size - parts.shape[1]]


def correlate_directly(windows: jax.Array, parts: jax.Array) -> jax.Array:
    """`correlate_by_fft` in a form that can be exported."""
    rows = jax.lax.conv_general_dilated(
        windows[None], parts[:, None], (1,), "VALID", feature_group_count=len(windows)
    )
    return rows[0, :, :-1]


def yin(windows: jax.Array, correlate: Correlate = correlate_by_fft) -> tuple[jax.Array, jax.Array]:
    """MIDI pitch and confidence, each [frames], for [frames, YIN_WINDOW] audio at 16 kHz.

    It is causal: the result describes the end of each window. Confidence is from 0 to 1, and at
    least 0.5 where the sound is pitched.
    """
    backwards = windows[:, ::-1] - jnp.mean(windows, axis=1, keepdims=True)
    energy = jnp.cumsum(jnp.pad(backwards**2, ((0, 0), (1, 0))), axis=1)
    spans = energy[:, YIN_SPAN:YIN_WINDOW] - energy[:, :_LAGS]
    difference = spans[:, :1] + spans - 2 * correlate(backwards, backwards[:, :YIN_SPAN])

    # A parabola through each lag and its neighbours, since a short period falls between lags.
    before, at, after = difference[:, :-2], difference[:, 1:-1], difference[:, 2:]
    curvature = jnp.maximum(before - 2 * at + after, 1e-30)
    offsets = jnp.clip((before - after) / (2 * curvature), -1, 1)
    lags = np.arange(1, _LAGS - 1, dtype=np.float32)[None]
    running_mean = jnp.cumsum(at, axis=1) / lags
    # The floor is above rounding error, so that silence and a constant have no period.
    floor = 1e-4 * energy[:, -1:] + 1e-10 * jnp.sum(windows**2, axis=1, keepdims=True) + 1e-20
    is_dip = (at < before) & (at <= after) & (running_mean > floor)
    depth = jnp.maximum(at - (before - after) * offsets / 4, 0) / jnp.maximum(running_mean, floor)
    depth = jnp.where(is_dip, depth, 1)

    def pick(values: jax.Array, lag: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(lags == lag, values, 0), axis=1, keepdims=True)

    good = depth <= jnp.min(depth, axis=1, keepdims=True) + _MARGIN
    lag = jnp.min(jnp.where(good, lags, _LAGS), axis=1, keepdims=True)
    period = jnp.maximum(lag + pick(offsets, lag), 2)
    # The dip of several short periods places them more exactly than that of one.
    count = jnp.maximum(jnp.floor(_FINE_LAG / period), 1)
    near = is_dip & (jnp.abs(lags - count * period) < period / 4)
    far = jnp.where(near, depth, 2)
    far_lag = jnp.min(jnp.where(far == far.min(axis=1, keepdims=True), lags, _LAGS), 1)[:, None]
    finer = (far_lag + pick(offsets, far_lag)) / count
    period = jnp.where(jnp.abs(finer - period) < 0.03 * period, finer, period)
    pitch = 69 + (12 / math.log(2)) * jnp.log((YIN_RATE_HZ / 440) / period)
    return pitch[:, 0], jnp.clip(1 - 2 * pick(depth, lag), 0, 1)[:, 0]
