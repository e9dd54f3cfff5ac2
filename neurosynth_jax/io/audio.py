"""Reading and writing audio files."""

import collections
import contextlib
import io
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.resampling import resample, resample_blocks
from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.files import PathLike, replacing
from neurosynth_jax.io import limits
from neurosynth_jax.io.channels import Mixer
from neurosynth_jax.io.decoding import Block, Findings, UnreadableAudio, decode

SILENT_PEAK = 1e-5  # −100 dBFS, below the last bit of 16-bit audio.
_QUIET_TRACK_PEAK, _LOUDER_TRACK = 1e-3, 30  # Another track is taken if it is so many times louder.
_HOT_PEAK = 2**0.5  # That of a sine at 0 dBFS. Lossy codecs overshoot full scale by less.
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
_FLOAT_SUBTYPES = ("FLOAT", "DOUBLE")
# Samples that were read from one of these are written back to it unchanged.
_EXACT_SUBTYPES = (
    "PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "ULAW", "ALAW", *_FLOAT_SUBTYPES,
)  # fmt: skip
_RATES = {
    ".opus": (8000, 12_000, 16_000, 24_000, 48_000),
    ".mp3": (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000),
}
_HIGHEST_VORBIS_RATE = 192_000  # Its encoder crashes the process at much more.


def peak(audio: np.ndarray) -> float:
    return float(max(audio.max(initial=0), -audio.min(initial=0)))


class Reading(NamedTuple):
    audio: np.ndarray  # float32 [samples]
    seconds: float  # Of what was decoded, which resampling rounds.
    findings: Findings


class Recording(NamedTuple):
    channels: list[np.ndarray]  # Each is float32 [samples].
    seconds: float
    sample_rate: int  # Of the file, and not always of those.


def read_audio(path: PathLike, *, sample_rate: int) -> np.ndarray:
    """Reads any audio file as float32 [samples]: the mean of its channels, at `sample_rate`.

    Raises `UserError` with the cause if it cannot. It warns if the sound is nearly silent, or if
    it had to be found in another mix or track.
    """
    return read_timed(Path(path), sample_rate=sample_rate, within_full_scale=False)[0]


def read_timed(
    path: Path, *, sample_rate: int, within_full_scale: bool = True
) -> tuple[np.ndarray, float]:
    """`read_audio`, and the file's length in seconds."""
    audio, seconds, _ = read_start(
        path, sample_rate=sample_rate, within_full_scale=within_full_scale
    )
    if peak(audio) < SILENT_PEAK:
        warn(f"{path} is silent or nearly silent (peak {peak(audio):.1g}): check its level")
    return audio, seconds


def read_start(
    path: Path, *, sample_rate: int, seconds: float | None = None, within_full_scale: bool = True
) -> Reading:
    """At most `seconds` of audio. `within_full_scale` turns down what no control could follow."""
    samples = io.BytesIO()  # Grows in place, where joining blocks would double the memory.
    findings, decoded_seconds, gain = _spool(path, samples, sample_rate, seconds)
    audio = np.frombuffer(samples.getbuffer() or bytearray(4), np.float32)  # At least one sample.
    if within_full_scale and gain < 1:
        audio *= _turn_down(gain, findings)
    _tell(path, findings)
    wanted = None if seconds is None else round(seconds * sample_rate)
    return Reading(audio[:wanted], decoded_seconds, findings)


def read_blocks(path: Path, *, sample_rate: int) -> Iterator[np.ndarray]:
    """What `read_timed` has given, again and in constant memory."""
    with tempfile.TemporaryFile() as spool:
        gain = np.float32(_spool(path, spool, sample_rate, None)[2])
        spool.seek(0)
        while chunk := spool.read(4 * _WRITE_SAMPLES):
            yield gain * np.frombuffer(chunk, np.float32)


def read_channels(path: Path) -> tuple[np.ndarray, int]:
    """A file as it is: float32 [samples, channels], and its rate."""
    samples, rate, _ = read_exactly(path)
    return samples.astype(np.float32, copy=False), rate


def read_apart(path: Path, *, sample_rate_for: Callable[[int], int]) -> Recording:
    """`read_timed` without the mix, at the rate that `sample_rate_for` the file's own gives.

    A file whose format changes midway, or whose sound may be in another track, is mixed after all.
    """
    findings, spools, forms = Findings(), collections.defaultdict[int, io.BytesIO](io.BytesIO), {}
    for samples, rate, _ in decode(path, findings, whole=True):
        forms[rate, samples.shape[1]] = True
        for index, channel in enumerate(samples.T):
            spools[index].write(channel.astype(np.float32).tobytes())
    channels = [np.frombuffer(spool.getbuffer(), np.float32) for spool in spools.values()]
    rate, highest = max(rate for rate, _ in forms), max(map(peak, channels))
    wanted = sample_rate_for(rate)
    if len(forms) > 1 or highest < (_QUIET_TRACK_PEAK if findings.tracks > 1 else SILENT_PEAK):
        audio, seconds = read_timed(path, sample_rate=wanted)
        return Recording([audio], seconds, rate)
    if highest > _HOT_PEAK:
        channels = [np.multiply(x, _turn_down(1 / highest, findings), out=x) for x in channels]
    _tell(path, findings)
    resampled = [
        x if wanted == rate else resample(x, from_rate=rate, to_rate=wanted) for x in channels
    ]
    return Recording(
        [x if len(x) else np.zeros(1, np.float32) for x in resampled], len(channels[0]) / rate, rate
    )


def _turn_down(gain: float, findings: Findings) -> np.float32:
    findings.remark(
        f"it goes above full scale, so it was turned down by {-20 * np.log10(gain):.1f} dB"
    )
    return np.float32(gain)


def read_exactly(path: Path) -> tuple[np.ndarray, int, str | None]:
    """Floats [samples, channels] with all the file's bits, its rate, and its type of sample."""
    blocks = list(decode(path, findings := Findings(), whole=True))
    if len({(block.sample_rate, block.samples.shape[1]) for block in blocks}) > 1:
        raise UnreadableAudio(path, "its format changes midway; convert it to WAV")
    _tell(path, findings)
    subtypes = {block.subtype for block in blocks}
    subtype = subtypes.pop() if len(subtypes) == 1 else None
    return np.concatenate([block.samples for block in blocks]), blocks[0].sample_rate, subtype


def _tell(path: Path, findings: Findings) -> None:
    if findings.remarks:
        warn(f"{path}: {'; '.join(findings.remarks)}")


def _spool(
    path: Path, spool: IO[bytes], sample_rate: int, seconds: float | None
) -> tuple[Findings, float, float]:
    """Writes the sound as mono float32, from the track and the mix in which it is.

    Returns the findings, the seconds decoded, and the gain that would bring it within full scale.
    """
    limits.check_sample_rate(sample_rate)
    findings, decoded_seconds = Findings(), 0.0

    def mono(blocks: Iterable[Block], mixer: Mixer) -> Iterator[np.ndarray]:
        nonlocal decoded_seconds
        before, seen = decoded_seconds, 0
        for samples, rate, _ in blocks:
            seen += len(samples)
            decoded_seconds = before + seen / rate
            yield mixer.mix(samples.astype(np.float32, copy=False))

    def write(track: int, mixer: Mixer) -> float:
        nonlocal decoded_seconds
        decoded_seconds = highest = 0.0
        spool.seek(0)
        spool.truncate()
        with contextlib.closing(decode(path, findings, track=track, whole=not seconds)) as blocks:
            for rate, alike in itertools.groupby(blocks, lambda block: block.sample_rate):
                for block in resample_blocks(
                    mono(alike, mixer), from_rate=rate, to_rate=sample_rate
                ):
                    spool.write(block.tobytes())
                    highest = max(highest, peak(block))
                    if seconds and spool.tell() >= 4 * round(seconds * sample_rate):
                        return highest
        return highest

    def read(track: int) -> tuple[float, list[str]]:
        highest = write(track, mixer := Mixer())
        changes = mixer.reconsider()
        return write(track, mixer) if changes else highest, changes

    highest, changes = read(0)
    if highest < _QUIET_TRACK_PEAK and findings.tracks > 1:
        for track in range(1, findings.tracks):
            with contextlib.suppress(UnreadableAudio):
                if (other := read(track))[0] > max(_LOUDER_TRACK * highest, SILENT_PEAK):
                    findings.remark(f"its first track is silent, so track {track + 1} was used")
                    highest, changes = other
                    break
        else:
            read(0)
    for change in changes:
        findings.remark(change)
    return findings, decoded_seconds, 1 / highest if highest > _HOT_PEAK else 1.0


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


def as_masked(audio: ArrayLike, mask: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """`as_mono` with zeros where `mask` is false, though NaN was there; and the boolean mask."""
    sound, trusted = np.asarray(audio), np.asarray(mask)
    if trusted.shape != sound.shape or not np.array_equal(trusted, trusted.astype(bool)):
        raise UserError(
            f"mask is {trusted.dtype}{trusted.shape}: give True or False for each sample of "
            f"the audio, whose shape is {sound.shape}"
        )
    if not trusted.any():
        raise UserError("mask hides every sample: make it true where the audio can be trusted")
    return as_mono(np.where(trusted, sound, 0)), trusted.astype(bool)


def write_audio(path: PathLike, audio: ArrayLike, *, sample_rate: int) -> None:
    """Writes mono [samples] in the format that the suffix names; lossless ones get 24 bits.

    The file appears whole or not at all. Audio that would clip is scaled, with a warning.
    """
    write_blocks(Path(path), [as_mono(audio)], sample_rate=sample_rate)


def has_audio_suffix(path: Path) -> bool:
    return path.suffix.lower() in _ENCODINGS


def writable_rate(path: Path, sample_rate: int) -> int:
    """That rate, or the next one up that the file's format has."""
    rates = _RATES.get(path.suffix.lower(), [sample_rate])
    return next((rate for rate in rates if rate >= sample_rate), rates[-1])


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
    path: Path,
    blocks: Iterable[np.ndarray],
    *,
    sample_rate: int,
    channels: int = 1,
    subtype: str | None = None,
) -> None:
    """`write_audio` for consecutive blocks, in constant memory. They may be [samples, channels].

    A `subtype` that `read_exactly` gave is kept, if the format has it.
    """
    check_output(path, sample_rate=sample_rate)
    container, usual = _ENCODINGS[path.suffix.lower()]
    if subtype not in _EXACT_SUBTYPES or not soundfile.check_format(container, subtype):
        subtype = usual
    dtype = np.dtype(np.float64 if subtype in ("PCM_32", "DOUBLE") else np.float32)
    # The gain depends on the peak, so the samples wait on disk until the last one is known.
    with replacing(path) as draft, tempfile.TemporaryFile(dir=path.parent) as spool:
        highest = 1.0
        for block in blocks:
            if not np.isfinite(block).all():
                raise UserError(f"the sound for {path} is not finite: try milder controls")
            if subtype not in _FLOAT_SUBTYPES:  # Floats do not clip.
                highest = max(highest, peak(block))
            spool.write(np.ascontiguousarray(block, dtype).data)
        if highest > 1:
            cut_db = max(20 * np.log10(highest), 0.1)  # Less would be printed as nothing.
            warn(f"{path} would clip, so it was turned down by {cut_db:.1f} dB")
        if container == "WAV" and spool.tell() >= 2**32:
            container = "RF64"
        spool.seek(0)
        chunks = iter(lambda: spool.read(dtype.itemsize * channels * _WRITE_SAMPLES), b"")
        scaled = (np.frombuffer(x, dtype).reshape(-1, channels) / highest for x in chunks)
        try:
            _encode(
                draft,
                scaled,
                samplerate=sample_rate,
                channels=channels,
                subtype=subtype,
                format=container,
            )
        except soundfile.LibsndfileError as error:
            cause = error.error_string.rstrip(".")
            raise UserError(
                f"cannot write {path} at {sample_rate} Hz ({cause}): use .wav"
            ) from None


class _Sink(io.FileIO):
    """A file that keeps the error of a failed write, which libsndfile's codecs pass over."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)


def _encode(path: Path, blocks: Iterable[np.ndarray], **form: Any) -> None:
    # On another thread, as a Ctrl-C within libsndfile's callbacks would only drop their bytes.
    with _Sink(path, "w+") as sink, ThreadPoolExecutor(1) as thread:
        file = thread.submit(soundfile.SoundFile, sink, "w", **form).result()
        try:
            for block in itertools.takewhile(lambda _: not sink.error, blocks):
                thread.submit(file.write, block).result()
        finally:
            thread.submit(file.close).result()
    if sink.error:
        raise sink.error
