"""Decoding a file into blocks of samples, to its true end: libsndfile first, then PyAV."""

import contextlib
import dataclasses
import itertools
import mmap
import tempfile
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile

from neurosynth_jax.errors import UserError
from neurosynth_jax.io import limits
from neurosynth_jax.io.containers import Data, Recording, find_recordings

_BLOCK_SAMPLES, _PYAV_BLOCK_SAMPLES, _COPY_BYTES = 2**16, 2**14, 2**22
_UNKNOWN_LENGTH = 2**62  # libsndfile reports about 2**63 frames when a header states none.
_MOST_RECORDINGS = 10_000


class UnreadableAudio(UserError):
    """A file that gives no usable sound."""

    def __init__(self, path: Path | str, reason: str) -> None:
        super().__init__(f"{path}: {reason}")
        self.reason = reason


class Block(NamedTuple):
    """Files that were joined may differ in rate and in channels."""

    samples: np.ndarray  # [samples, channels]; float32, or float64 where that would lose bits.
    sample_rate: int
    subtype: str | None = None  # The type of the file's samples, as libsndfile names it.


@dataclasses.dataclass
class Findings:
    """What reading has shown so far."""

    tracks: int = 1
    remarks: list[str] = dataclasses.field(default_factory=list)  # For one warning.

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)


class _Undecodable(Exception):
    pass


def decode(path: Path, findings: Findings, *, track: int = 0, whole: bool) -> Generator[Block]:
    """The finite samples of one audio track. If wanted `whole`, a long file is refused at once."""
    if not path.is_file():
        raise UnreadableAudio(path, "is a folder, not a file" if path.is_dir() else "no such file")
    if path.stat().st_size == 0:
        raise UnreadableAudio(path, "the file is empty")

    def check_length(seconds: float) -> None:
        if seconds > limits.MAX_SECONDS:
            raise UnreadableAudio(path, f"it is longer than {limits.MAX_SECONDS} s; split it")

    seconds = 0.0
    try:
        for block in _blocks(path, findings, track, check_length if whole else lambda _: None):
            if not limits.MIN_RATE_HZ <= (rate := block.sample_rate) <= limits.MAX_RATE_HZ:
                allowed = f"{limits.MIN_RATE_HZ} to {limits.MAX_RATE_HZ} Hz"
                raise UnreadableAudio(path, f"its rate is {rate} Hz; resample to {allowed}")
            seconds += len(block.samples) / rate
            check_length(round(seconds, 6))
            # Full scale is 1; the bound also catches NaN, and leaves room to square and sum.
            if not np.all(np.abs(block.samples) < 1e12):
                raise UnreadableAudio(path, "it holds NaN or infinite samples; export it again")
            yield block
    except _Undecodable as error:
        reason = f"cannot be decoded ({error}); convert it to 16- or 24-bit WAV"
        raise UnreadableAudio(path, reason) from None
    except OSError as error:
        raise UnreadableAudio(path, error.strerror or str(error)) from None
    if not seconds:
        raise UnreadableAudio(path, "it holds no samples")


def _blocks(
    path: Path, findings: Findings, track: int, check_stated: Callable[[float], None]
) -> Iterator[Block]:
    with path.open("rb", buffering=0) as raw, _mapped(raw) as data:
        decoded, failure = False, None
        for number, recording in enumerate(find_recordings(data)):
            if number == _MOST_RECORDINGS:
                raise _Undecodable(f"over {number:,} files are joined in it")
            if recording.remark:
                findings.remark(recording.remark)
            with _as_file(recording, raw, len(data)) as file:
                try:
                    yield from _either(file, recording.needs_pyav, findings, track, check_stated)
                    decoded = True
                except _Undecodable as error:
                    failure = failure or error
                    if recording.end - recording.start > 1024:  # More than a tag or a header.
                        findings.remark("a part that cannot be decoded was left out")
        if failure and not decoded:
            raise failure


@contextlib.contextmanager
def _mapped(raw: IO[bytes]) -> Iterator[Data]:
    try:
        data: Data = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # Some network disks cannot map a file.
        data = raw.read()
    with data if isinstance(data, mmap.mmap) else contextlib.nullcontext():
        yield data


@contextlib.contextmanager
def _as_file(recording: Recording, raw: IO[bytes], size: int) -> Iterator[IO[bytes]]:
    """The source as a file, copied if need be: in a view's callbacks, Ctrl-C looks like EOF."""
    if not recording.patches and (recording.start, recording.end) == (0, size):
        yield raw
        return
    with tempfile.TemporaryFile() as copy:
        raw.seek(recording.start)
        for start in range(recording.start, recording.end, _COPY_BYTES):
            copy.write(raw.read(min(_COPY_BYTES, recording.end - start)))
        for place, patch in recording.patches.items():
            copy.seek(place - recording.start)
            copy.write(patch)
        copy.flush()
        with open(copy.fileno(), "rb", buffering=0, closefd=False) as unbuffered:
            yield unbuffered  # Whose seeks move the descriptor, as libsndfile needs.


def _either(
    file: IO[bytes],
    needs_pyav: bool,
    findings: Findings,
    track: int,
    check_stated: Callable[[float], None],
) -> Iterator[Block]:
    """Decodes with libsndfile, and goes on with PyAV if that gives up midway."""
    done, cause = 0, "no decoder knows it"
    if not needs_pyav and not track:
        try:
            for block in _libsndfile(file, check_stated):
                done += len(block.samples)
                yield block
            return
        except soundfile.LibsndfileError as error:
            cause = error.error_string.rstrip(".")

    import av  # Slow to import, and seldom needed.

    try:
        for samples, rate, _ in _pyav(file, findings, track, check_stated):
            if done < len(samples):
                yield Block(samples[done:], rate)
            done = max(done - len(samples), 0)
    except (av.FFmpegError, OSError, EOFError, UnicodeError):
        raise _Undecodable(cause) from None


def _libsndfile(file: IO[bytes], check_stated: Callable[[float], None]) -> Iterator[Block]:
    file.seek(0)
    # By descriptor, so that the content and not the name decides the format.
    with soundfile.SoundFile(file.fileno(), closefd=False) as sound:
        if sound.frames < _UNKNOWN_LENGTH:
            check_stated(sound.frames / max(sound.samplerate, limits.MIN_RATE_HZ))
        dtype = "float64" if sound.subtype in ("PCM_32", "DOUBLE") else "float32"
        while len(block := sound.read(_BLOCK_SAMPLES, dtype=dtype, always_2d=True)):
            yield Block(block, sound.samplerate, sound.subtype)


def _pyav(
    file: IO[bytes], findings: Findings, track: int, check_stated: Callable[[float], None]
) -> Iterator[Block]:
    import av

    file.seek(0)
    # With no protocol allowed, a playlist posing as audio cannot open other files or addresses.
    options = {"protocol_whitelist": "none"}
    # Before 19, which drops this argument, PyAV refuses a tag that is not UTF-8.
    lenient: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    with av.open(file, "r", container_options=options, **lenient) as container:
        streams = [stream for stream in container.streams.audio if stream.codec_context]
        findings.tracks = max(findings.tracks, len(streams))
        if track >= len(streams):
            raise EOFError("no audio stream")
        if container.format.name not in ("mp3", "aac"):  # Theirs is a guess from the bit rate.
            check_stated((container.duration or 0) / av.time_base)
        form, frames = None, _frames(container, streams[track], findings)
        for form, alike in itertools.groupby(frames, _form):
            # Packed, because PyAV mishandles planar frames of more than seven channels.
            to_float = av.AudioResampler(format="flt", frame_size=_PYAV_BLOCK_SAMPLES)
            for frame in itertools.chain(alike, [None]):
                for block in to_float.resample(frame):
                    yield Block(block.to_ndarray().reshape(block.samples, -1), form[0])
        if form is None:
            raise EOFError("no audio frames")


def _form(frame: Any) -> tuple[int, str, str]:
    return frame.sample_rate, frame.layout.name, frame.format.name


def _frames(container: Any, stream: Any, findings: Findings) -> Iterator[Any]:
    """The decoded frames. Damage at either end is not reported, as a tag or a cut looks alike."""
    import av

    begun = damaged = False
    for packet in container.demux(stream):
        try:
            frames = packet.decode()
        except av.FFmpegError:
            frames, damaged = [], begun
        for frame in frames:
            if damaged:
                findings.remark("damaged packets were left out")
            begun = True
            yield frame
