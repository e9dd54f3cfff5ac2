"""Decoding a file into blocks of samples: libsndfile first, then PyAV."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import soundfile

from neurosynth_jax.errors import UserError

_BLOCK_SAMPLES = 2**16
_UNKNOWN_LENGTH = 2**62  # libsndfile reports about 2**63 frames when a header states none.
Result = TypeVar("Result")


class UnreadableAudio(UserError):
    """A file that gives no usable sound."""

    def __init__(self, path: Path | str, reason: str) -> None:
        super().__init__(f"{path}: {reason}")
        self.reason = reason


@dataclasses.dataclass(frozen=True)
class Decoded:
    sample_rate: int
    stated_seconds: float  # From the header; 0 if it does not say.
    blocks: Iterator[np.ndarray]  # float32 [samples, channels]


def decode(path: Path, consume: Callable[[Decoded], Result]) -> Result:
    """Hands the file's audio to `consume`, which starts afresh if the first decoder gives up."""
    if not path.is_file():
        raise UnreadableAudio(path, "is a folder, not a file" if path.is_dir() else "no such file")
    if path.stat().st_size == 0:
        raise UnreadableAudio(path, "the file is empty")
    try:
        with _libsndfile(path) as decoded:
            return consume(decoded)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".")
    except OSError as error:
        raise UnreadableAudio(path, error.strerror or str(error)) from None

    import av  # Slow to import, and seldom needed.

    try:
        with _pyav(path) as decoded:
            return consume(decoded)
    except (av.FFmpegError, OSError, EOFError, UnicodeError):
        reason = f"cannot be decoded ({cause}); convert it to 16- or 24-bit WAV"
        raise UnreadableAudio(path, reason) from None


@contextlib.contextmanager
def _libsndfile(path: Path) -> Iterator[Decoded]:
    # By descriptor, so that the content and not the name decides the format.
    with path.open("rb") as raw, soundfile.SoundFile(raw.fileno(), closefd=False) as file:

        def blocks() -> Iterator[np.ndarray]:
            while len(block := file.read(_BLOCK_SAMPLES, dtype="float32", always_2d=True)):
                yield block

        frames = file.frames if file.frames < _UNKNOWN_LENGTH else 0
        yield Decoded(file.samplerate, frames / file.samplerate, blocks())


@contextlib.contextmanager
def _pyav(path: Path) -> Iterator[Decoded]:
    import av

    # With no protocol allowed, a playlist posing as audio cannot open other files or addresses.
    options = {"protocol_whitelist": "none"}
    with path.open("rb") as raw, av.open(raw, "r", container_options=options) as container:
        streams = container.streams.audio
        if not streams or streams[0].codec_context is None:
            raise EOFError("no audio stream")
        frames = container.decode(streams[0])
        first = next(frames, None)
        if first is None:
            raise EOFError("no audio frames")

        def blocks() -> Iterator[np.ndarray]:
            # Packed, because PyAV mishandles planar frames of more than seven channels.
            to_float = av.AudioResampler(format="flt")
            for source in ([first], frames, [None]):
                for frame in source:
                    if frame is not None and _form(frame) != _form(first):
                        raise UnreadableAudio(path, "its format changes midway; convert it to WAV")
                    for block in to_float.resample(frame):
                        yield block.to_ndarray().reshape(block.samples, -1)

        def _form(frame: av.AudioFrame) -> tuple[int, str, str]:
            return frame.sample_rate, frame.layout.name, frame.format.name

        yield Decoded(first.sample_rate, (container.duration or 0) / av.time_base, blocks())
