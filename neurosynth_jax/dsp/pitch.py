"""Pitch: unit conversions, and YIN (de Cheveigné and Kawahara, 2002)."""

import math

import numpy as np

_THRESHOLD = 0.15


def hz_to_midi(frequency_hz: np.ndarray) -> np.ndarray:
    return 69 + 12 * np.log2(frequency_hz / 440)


def yin(frames: np.ndarray, *, sample_rate: int) -> np.ndarray:
    """The fundamental in Hz of each of [frames, size], or NaN where there is no clear period.

    Finds periods of up to half a frame.
    """
    size = frames.shape[1]
    span = size // 2
    fft_size = 2 ** math.ceil(math.log2(size + span))
    frames = frames.astype(np.float64)
    cross = np.fft.rfft(frames, fft_size) * np.conj(np.fft.rfft(frames[:, :span], fft_size))
    energy = np.cumsum(np.pad(frames**2, ((0, 0), (1, 0))), axis=1)
    windowed = energy[:, span : 2 * span] - energy[:, :span]
    difference = (windowed[:, :1] + windowed - 2 * np.fft.irfft(cross, fft_size)[:, :span])[:, 1:]
    running_mean = np.cumsum(difference, axis=1) / np.arange(1, span)
    # The floor is above rounding error, so that a constant frame has no period.
    floor = 1e-9 * energy[:, -1:] + 1e-30
    normalized = np.where(running_mean > floor, difference / np.maximum(running_mean, floor), 1)
    dips = (normalized[:, 1:-1] < _THRESHOLD) & (normalized[:, 1:-1] <= normalized[:, 2:])
    first = dips.argmax(axis=1)
    before, at, after = (difference[np.arange(len(frames)), first + i] for i in range(3))
    vertex = (before - after) / np.maximum(2 * (before - 2 * at + after), 1e-30)
    period = first + 2 + np.clip(vertex, -1, 1)
    return np.where(dips.any(axis=1), sample_rate / period, np.nan)
