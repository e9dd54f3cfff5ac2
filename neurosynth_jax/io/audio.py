"""Reading and writing audio files."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.resampling import resample_blocks
from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.files import PathLike, replacing
from neurosynth_jax.io import limits
from neurosynth_jax.io.decoding import Decoded, UnreadableAudio, decode

SILENT_PEAK = 1e-5  # −100 dBFS, below the last bit of 16-bit audio.
_WRITE_SAMPLES = 2**15  # libsndfile's Vorbis encoder can crash on much larger blocks.
_ENCODINGS = {
    ".wav": ("WAV", "PCM_24"),
    ".flac": ("FLAC", "PCM_24"),
    ".aif": ("AIFF", "PCM_24"),
    ".aiff": ("AIFF", "PCM_24"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
}
_RATES = {
    ".opus": (8000, 12_000, 16_000, 24_000, 48_000),
    ".mp3": (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000),
}
_HIGHEST_VORBIS_RATE = 192_000  # Its encoder crashes the process at much more.


def peak(audio: np.ndarray) -> float:
    return float(max(audio.max(initial=0), -audio.min(initial=0)))


def read_audio(path: PathLike, *, sample_rate: int) -> np.ndarray:
    """Reads any audio file as float32 [samples]: the mean of its channels, at `sample_rate`.

    Raises `UserError` with the cause if it cannot, and warns if the sound is nearly silent.
    """
    return read_timed(Path(path), sample_rate=sample_rate)[0]


def read_timed(path: Path, *, sample_rate: int) -> tuple[np.ndarray, float]:
    """`read_audio`, and the file's length in seconds, which resampling rounds."""
    audio, seconds = read_start(path, sample_rate=sample_rate)
    if peak(audio) < SILENT_PEAK:
        warn(f"{path} is silent or nearly silent (peak {peak(audio):.1g}): check its level")
    return audio, seconds


def read_start(
    path: Path, *, sample_rate: int, seconds: float | None = None
) -> tuple[np.ndarray, float]:
    """At most `seconds` of audio, and the seconds that were decoded, which is little more."""
    limits.check_sample_rate(sample_rate)
    wanted = None if seconds is None else round(seconds * sample_rate)

    def consume(decoded: Decoded) -> tuple[np.ndarray, float]:
        _check_header(path, decoded, whole=seconds is None)
        seen = 0

        def blocks() -> Iterator[np.ndarray]:
            nonlocal seen
            for block in _checked_blocks(path, decoded):
                seen += len(block)
                yield block.mean(axis=1)

        samples = bytearray()  # Grows in place, where joining blocks would double the memory.
        for block in resample_blocks(blocks(), from_rate=decoded.sample_rate, to_rate=sample_rate):
            samples += block.tobytes()
            if wanted is not None and len(samples) >= 4 * wanted:
                break
        audio = np.frombuffer(samples or bytearray(4), np.float32)  # At least one sample.
        return audio[:wanted], seen / decoded.sample_rate

    return decode(path, consume)


def read_blocks(path: Path, *, sample_rate: int) -> Iterator[np.ndarray]:
    """A file that `read_audio` has accepted, in constant memory."""
    with tempfile.TemporaryFile() as spool:

        def consume(decoded: Decoded) -> None:
            spool.seek(0)  # A second decoder starts afresh, so nothing may be yielded yet.
            spool.truncate()
            mono = (block.mean(axis=1) for block in decoded.blocks)
            rates = {"from_rate": decoded.sample_rate, "to_rate": sample_rate}
            spool.writelines(block.tobytes() for block in resample_blocks(mono, **rates))

        decode(path, consume)
        spool.seek(0)
        while chunk := spool.read(4 * _WRITE_SAMPLES):
            yield np.frombuffer(chunk, np.float32)


def read_channels(path: Path) -> tuple[np.ndarray, int]:
    """A file as it is: float32 [samples, channels], and its rate."""

    def consume(decoded: Decoded) -> tuple[np.ndarray, int]:
        _check_header(path, decoded, whole=True)
        return np.concatenate([*_checked_blocks(path, decoded)]), decoded.sample_rate

    return decode(path, consume)


def _checked_blocks(path: Path, decoded: Decoded) -> Iterator[np.ndarray]:
    seen = 0
    for block in decoded.blocks:
        seen += len(block)
        _check_length(path, seen / decoded.sample_rate)
        # Full scale is 1; the bound also catches NaN, and leaves room to square and sum.
        if not np.all(np.abs(block) < 1e12):
            raise UnreadableAudio(path, "it holds NaN or infinite samples; export it again")
        yield block
    if not seen:
        raise UnreadableAudio(path, "it holds no samples")


def _check_header(path: Path, decoded: Decoded, *, whole: bool) -> None:
    if not limits.MIN_RATE_HZ <= decoded.sample_rate <= limits.MAX_RATE_HZ:
        allowed = f"{limits.MIN_RATE_HZ} to {limits.MAX_RATE_HZ} Hz"
        raise UnreadableAudio(path, f"its rate is {decoded.sample_rate} Hz; resample to {allowed}")
    if whole:
        _check_length(path, decoded.stated_seconds)


def _check_length(path: Path, seconds: float) -> None:
    if seconds > limits.MAX_SECONDS:
        raise UnreadableAudio(path, f"it is longer than {limits.MAX_SECONDS} s; split it")


def as_mono(audio: ArrayLike) -> np.ndarray:
    """Checks audio that a program passes in, and scales signed integer samples to ±1."""
    if isinstance(audio, str | Path):
        raise UserError(f"audio is the name {audio}: pass the samples that read_audio gives")
    array = np.asarray(audio)
    if array.ndim != 1 or array.size == 0:
        raise UserError(f"audio has shape {array.shape}: pass mono audio of shape [samples]")
    if array.dtype in (np.int8, np.int16, np.int32):
        array = array / -float(np.iinfo(array.dtype).min)
    elif array.dtype.kind != "f":
        raise UserError(f"audio has type {array.dtype}: pass floats with full scale at 1")
    if not np.isfinite(array).all():
        raise UserError("audio holds NaN or infinite samples: remove them first")
    return array.astype(np.float32, copy=False)


def write_audio(path: PathLike, audio: ArrayLike, *, sample_rate: int) -> None:
    """Writes mono [samples] in the format that the suffix names; lossless ones get 24 bits.

    The file appears whole or not at all. Audio that would clip is scaled, with a warning.
    """
    write_blocks(Path(path), [as_mono(audio)], sample_rate=sample_rate)


def has_audio_suffix(path: Path) -> bool:
    return path.suffix.lower() in _ENCODINGS


def check_output(path: Path, *, sample_rate: int) -> None:
    limits.check_sample_rate(sample_rate)
    if path.is_dir():
        raise UserError(f"{path} is a folder: give a file name, such as {path / 'out.wav'}")
    if not has_audio_suffix(path):
        raise UserError(f"cannot write {path}: end its name in one of {listed(_ENCODINGS)}")
    if blocker := next((parent for parent in path.parents if parent.is_file()), None):
        raise UserError(f"cannot write {path}, as {blocker} is a file: choose another folder")
    suffix, cannot = path.suffix.lower(), f"cannot write {path} at {sample_rate} Hz: use .wav, or"
    if sample_rate not in _RATES.get(suffix, [sample_rate]):
        raise UserError(f"{cannot} a rate of {listed(map(str, _RATES[suffix]), most=9)}")
    if suffix == ".ogg" and sample_rate > _HIGHEST_VORBIS_RATE:
        raise UserError(f"{cannot} a rate up to {_HIGHEST_VORBIS_RATE}")


def write_blocks(
    path: Path, blocks: Iterable[np.ndarray], *, sample_rate: int, channels: int = 1
) -> None:
    """`write_audio` for consecutive blocks, in constant memory. They may be [samples, channels]."""
    check_output(path, sample_rate=sample_rate)
    container, subtype = _ENCODINGS[path.suffix.lower()]
    # The gain depends on the peak, so the samples wait on disk until the last one is known.
    with replacing(path) as draft, tempfile.TemporaryFile(dir=path.parent) as spool:
        highest = 1.0
        for block in blocks:
            if not np.isfinite(block).all():
                raise UserError(f"the sound for {path} is not finite: try milder controls")
            highest = max(highest, peak(block))
            spool.write(np.ascontiguousarray(block, np.float32).data)
        if highest > 1:
            warn(f"{path} would clip, so it was turned down by {20 * np.log10(highest):.1f} dB")
        if container == "WAV" and spool.tell() >= 2**32:
            container = "RF64"
        spool.seek(0)
        try:
            with (
                draft.open("wb+") as raw,
                soundfile.SoundFile(
                    raw.fileno(),
                    "w",
                    sample_rate,
                    channels,
                    subtype,
                    format=container,
                    closefd=False,
                ) as file,
            ):
                while chunk := spool.read(4 * channels * _WRITE_SAMPLES):
                    file.write(np.frombuffer(chunk, np.float32).reshape(-1, channels) / highest)
        except soundfile.LibsndfileError as error:
            cause = error.error_string.rstrip(".")
            raise UserError(
                f"cannot write {path} at {sample_rate} Hz ({cause}): use .wav, on a disk with room"
            ) from None
