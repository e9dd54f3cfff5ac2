"""Band-limited changes of sample rate, by soxr."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr


def resample_blocks(
    blocks: Iterable[np.ndarray], *, from_rate: int, to_rate: int
) -> Iterator[np.ndarray]:
    """Resamples consecutive mono float32 blocks as one signal, with no delay."""
    if from_rate == to_rate:
        yield from blocks
        return
    resampler = soxr.ResampleStream(from_rate, to_rate, 1, dtype="float32")
    for block in blocks:
        yield resampler.resample_chunk(np.ascontiguousarray(block, np.float32))
    yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def resample(audio: np.ndarray, *, from_rate: int, to_rate: int) -> np.ndarray:
    return np.concatenate(list(resample_blocks([audio], from_rate=from_rate, to_rate=to_rate)))


def fit_length(audio: np.ndarray, samples: int) -> np.ndarray:
    """Cuts [samples] at the end, or pads it there with zeros."""
    return np.pad(audio[:samples], (0, max(samples - len(audio), 0)))
