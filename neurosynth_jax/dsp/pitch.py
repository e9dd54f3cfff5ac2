"""Pitch: unit conversions, and YIN (de Cheveigné and Kawahara, 2002)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp._dft import irfft, rfft
from neurosynth_jax.dsp.arrays import as_signal, namespace, widened
from neurosynth_jax.dsp.fourier import frame
from neurosynth_jax.errors import check_range

YIN_RATE_HZ = 16_000  # Of the pitch trackers.
YIN_SPAN = 512  # At that rate. The newest 32 ms are compared with earlier ones.
YIN_WINDOW = YIN_SPAN + 640  # The longest lag is that of 25 Hz.
# The compared spans lie a period apart, so their middle is a little before the newest one's.
YIN_DELAY = YIN_SPAN // 2 + 48
_MARGIN = 0.1  # The first dip within this of the deepest one is the period.
_FINE_LAG_SECONDS = 0.008

Correlate = Callable[[jax.Array, jax.Array], jax.Array]


class Pitch(NamedTuple):
    f0_hz: jax.Array
    confidence: jax.Array


def hz_to_midi(frequency_hz: Any) -> Any:
    """Each frequency as a fractional MIDI note, where 69 is 440 Hz. NumPy input gives NumPy.

    Frequencies under 0.001 Hz count as that, so that the result is finite at 0.

    >>> round(float(dsp.hz_to_midi(880.0)), 3)
    81.0
    """
    xp = namespace(frequency_hz)
    return 69 + 12 * xp.log2(xp.maximum(widened(frequency_hz), 1e-3) / 440)


def midi_to_hz(pitch: Any) -> Any:
    """Each fractional MIDI note in Hz, in equal temperament. NumPy input gives NumPy.

    >>> round(float(dsp.midi_to_hz(60)), 2)
    261.63
    """
    xp = namespace(pitch)
    return 440 * xp.exp((widened(pitch) - 69.0) * (math.log(2) / 12))


def correlate_by_fft(windows: jax.Array, parts: jax.Array) -> jax.Array:
    """Σₙ parts[n]·windows[n + lag] for each lag that fits, row by row."""
    size = windows.shape[1]
    product = rfft(windows) * jnp.conj(rfft(parts, size))
    return irfft(product, size)[:, : size - parts.shape[1]]


def correlate_directly(windows: jax.Array, parts: jax.Array) -> jax.Array:
    """`correlate_by_fft` in a form that can be exported."""
    rows = jax.lax.conv_general_dilated(
        windows[None], parts[:, None], (1,), "VALID", feature_group_count=len(windows)
    )
    return rows[0, :, :-1]


def _sums_before(rows: jax.Array, block: int = 32) -> jax.Array:
    """The exclusive cumulative sum of each row, by products: `cumsum` is far slower."""
    blocks = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % block))).reshape(len(rows), -1, block)

    def along_last_axis(x: jax.Array) -> jax.Array:
        return jnp.matmul(x, np.tri(x.shape[-1], k=-1, dtype=np.float32).T, precision="highest")

    within = along_last_axis(blocks)
    sums = within + along_last_axis(within[..., -1] + blocks[..., -1])[..., None]
    return sums.reshape(len(rows), -1)[:, : rows.shape[1]]


def yin(audio: jax.Array, *, sample_rate: int, hop: int) -> Pitch:
    """The fundamental frequency, from 25 Hz up, by YIN (de Cheveigné and Kawahara, 2002).

    In place of the paper's fixed threshold, it takes the first dip that is nearly as deep as the
    deepest.

    Args:
        audio: [samples].
        sample_rate: In Hz.
        hop: Samples from one frame to the next, at most 72 ms. Frame k describes sample k·hop.

    Returns:
        `f0_hz` and `confidence`, each [1 + samples // hop]. Confidence is from 0 to 1, and at
        least 0.5 where the sound is pitched. Elsewhere `f0_hz` means nothing.

    >>> tone = jnp.sin(2 * jnp.pi * 220 * jnp.arange(8000) / 16_000)
    >>> round(float(dsp.yin(tone, sample_rate=16_000, hop=160).f0_hz[25]))
    220
    """
    audio = as_signal("audio", audio, "samples")
    check_range("sample_rate", sample_rate, 100, 2**31, "Hz")
    size, ahead = (n * sample_rate // YIN_RATE_HZ for n in (YIN_WINDOW, YIN_DELAY))
    check_range("hop", hop, 1, size, "samples, which is a frame")
    windows = frame(jnp.pad(audio, (size - ahead, ahead)), size=size, hop=hop)
    pitch, confidence = yin_of_windows(windows, sample_rate=sample_rate)
    return Pitch(midi_to_hz(pitch), confidence)


def yin_of_windows(
    windows: jax.Array, correlate: Correlate = correlate_by_fft, *, sample_rate: int = YIN_RATE_HZ
) -> tuple[jax.Array, jax.Array]:
    """MIDI pitch and confidence, each [frames], for [frames, 72 ms] of audio.

    Each result describes the moment `YIN_DELAY` before the end of its window.
    """
    span = YIN_SPAN * sample_rate // YIN_RATE_HZ
    longest = windows.shape[1] - span
    backwards = windows[:, ::-1] - jnp.mean(windows, axis=1, keepdims=True)
    # The floor is above rounding error, so that silence and a constant have no period.
    floor = jnp.sum(1e-4 * backwards**2 + 1e-10 * windows**2, axis=1, keepdims=True) + 1e-18
    newest = jnp.sum(backwards[:, :span] ** 2, axis=1, keepdims=True)
    growth = _sums_before(backwards[:, span:] ** 2 - backwards[:, :longest] ** 2)
    # In units of the floor. The division also has XLA compute this once, and not for each use.
    difference = (2 * (newest - correlate(backwards, backwards[:, :span])) + growth) / floor

    # A parabola through each lag and its neighbours, since a short period falls between lags.
    before, at, after = difference[:, :-2], difference[:, 1:-1], difference[:, 2:]
    curvature = jnp.maximum(before - 2 * at + after, 1e-18)
    offsets = jnp.clip((before - after) / (2 * curvature), -1, 1)
    lags = np.arange(1, longest - 1, dtype=np.float32)[None]
    running_mean = _sums_before(difference)[:, 2:] / lags
    is_dip = (at < before) & (at <= after) & (running_mean > 1)
    depth = jnp.maximum(at - (before - after) * offsets / 4, 0) / jnp.maximum(running_mean, 1)
    depth = jnp.where(is_dip, depth, 1)

    def pick(values: jax.Array, lag: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(lags == lag, values, 0), axis=1, keepdims=True)

    good = depth <= jnp.min(depth, axis=1, keepdims=True) + _MARGIN
    lag = jnp.min(jnp.where(good, lags, longest), axis=1, keepdims=True)
    period = jnp.maximum(lag + pick(offsets, lag), 2)
    # The dip of several short periods places them more exactly than that of one.
    count = jnp.maximum(jnp.floor(_FINE_LAG_SECONDS * sample_rate / period), 1)
    near = is_dip & (jnp.abs(lags - count * period) < period / 4)
    far = jnp.where(near, depth, 2)
    far_lag = jnp.min(jnp.where(far == far.min(axis=1, keepdims=True), lags, longest), 1)[:, None]
    finer = (far_lag + pick(offsets, far_lag)) / count
    period = jnp.where(jnp.abs(finer - period) < 0.03 * period, finer, period)
    pitch = 69 + (12 / math.log(2)) * jnp.log((sample_rate / 440) / period)
    return pitch[:, 0], jnp.clip(1 - 2 * pick(depth, lag), 0, 1)[:, 0]
