"""Band-limited changes of sample rate, by soxr."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

_BLOCK = 2**20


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
    blocks = (audio[start : start + _BLOCK] for start in range(0, len(audio), _BLOCK))
    return join_blocks(resample_blocks(blocks, from_rate=from_rate, to_rate=to_rate))


def join_blocks(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """As float32. It grows in place, where concatenating would double the memory."""
    samples = bytearray()
    for block in blocks:
        samples += block.astype(np.float32, copy=False).tobytes()
    return np.frombuffer(samples, np.float32)


def fit_length(audio: np.ndarray, samples: int) -> np.ndarray:
    """Cuts [samples] at the end, or pads it there with zeros."""
    return np.pad(audio[:samples], (0, max(samples - len(audio), 0)))
