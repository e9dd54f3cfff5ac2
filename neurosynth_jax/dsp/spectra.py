"""Short-time spectra in NumPy, for measuring and drawing audio of any length."""

from collections.abc import Iterator

import numpy as np

_SAMPLES_PER_BLOCK = 2**20


def hamming(size: int) -> np.ndarray:
    """The periodic Hamming window."""
    return np.hamming(size + 1)[:-1]


def hann(size: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.hanning(size + 1)[:-1]


def magnitude_blocks(
    audio: np.ndarray, *, window: np.ndarray, hop: int, reflect: bool = True
) -> Iterator[np.ndarray]:
    """Unnormalised STFT magnitudes, as consecutive float64 [frames, bins] blocks.

    Frame k is centred on sample k·hop, and the signal is reflected at both ends, or else silent.
    """
    padded = np.pad(audio, len(window) // 2, mode="reflect" if reflect else "constant")
    frames = np.lib.stride_tricks.sliding_window_view(padded, len(window))[::hop]
    count = max(_SAMPLES_PER_BLOCK // len(window), 1)
    for start in range(0, len(frames), count):
        yield np.abs(np.fft.rfft(frames[start : start + count] * window))


def level_blocks_db(
    audio: np.ndarray, *, size: int, hop: int, floor_db: float
) -> Iterator[np.ndarray]:
    """`magnitude_blocks` under a Hamming window, in dB against a full-scale sine."""
    window = hamming(size)
    for block in magnitude_blocks(audio, window=window, hop=hop):
        yield 20 * np.log10(np.maximum(block * 2 / window.sum(), 10 ** (floor_db / 20)))
