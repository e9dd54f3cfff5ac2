"""Band-limited changes of sample rate."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr

_BLOCK = 2**20
_SINC_ZEROS, _SINC_BAND, _SINC_PHASES = 16, 0.9, 4096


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
    """Cuts [samples, ...] at the end, or pads it there with zeros."""
    padding = [(0, max(samples - len(audio), 0))] + [(0, 0)] * (audio.ndim - 1)
    return np.pad(audio[:samples], padding)


class SincReader:
    """Resamples by a windowed sinc, from any span of the input, for sound that cannot wait.

    It looks 16 samples of the lower rate ahead, where soxr holds back many milliseconds.
    """

    def __init__(self, *, from_rate: int, to_rate: int) -> None:
        self._stride = from_rate / to_rate
        band = _SINC_BAND * min(1, to_rate / from_rate)
        self._reach = 0 if from_rate == to_rate else math.ceil(_SINC_ZEROS / band)
        self._taps = np.arange(1 - self._reach, self._reach + 1)
        distances = self._taps - np.linspace(0, 1, _SINC_PHASES + 1)[:, None]
        window = np.i0(8 * np.sqrt(np.maximum(1 - (distances / max(self._reach, 1)) ** 2, 0)))
        self._kernels = (band * np.sinc(band * distances) * window / np.i0(8)).astype(np.float32)

    def span(self, start: int, samples: int) -> tuple[int, int]:
        """The input's first and end samples, which so many of the output's from `start` need."""
        first, last = (math.floor(x * self._stride) for x in (start, start + samples - 1))
        return first - self._reach, last + self._reach + 1

    def available(self, end: int) -> int:
        """How many samples of the output follow from the input before `end`."""
        return max(math.ceil((end - self._reach) / self._stride - 1e-6), 0)

    def read(self, audio: np.ndarray, first: int, start: int, samples: int) -> np.ndarray:
        """The output from `start` on, of `audio` that begins at the input's sample `first`."""
        if not self._reach:
            return audio[start - first :][:samples]
        whole, share = np.divmod(np.arange(start, start + samples) * self._stride, 1)
        around = audio[(whole.astype(int) - first)[:, None] + self._taps]
        return np.einsum(
            "st,st->s", around, self._kernels[np.rint(share * _SINC_PHASES).astype(int)]
        )


class SincStream:
    """A `SincReader` for consecutive blocks."""

    def __init__(self, *, from_rate: int, to_rate: int) -> None:
        self._reader, self._done = SincReader(from_rate=from_rate, to_rate=to_rate), 0
        self._first = self._reader.span(0, 1)[0]
        self._audio = np.zeros(-self._first, np.float32)

    def process(self, block: np.ndarray) -> np.ndarray:
        audio = np.append(self._audio, block)
        samples = self._reader.available(self._first + len(audio)) - self._done
        output = self._reader.read(audio, self._first, self._done, samples)
        self._done += samples
        used = min(self._reader.span(self._done, 1)[0] - self._first, len(audio))
        self._audio, self._first = audio[used:], self._first + used
        return output
