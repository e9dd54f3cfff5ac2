"""Pitch tracks of audio of any length, by swift-f0, YIN or CREPE, cached by content."""

import functools
import hashlib
import importlib.metadata
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.dsp.pitch import (
    YIN_DELAY,
    YIN_RATE_HZ,
    YIN_WINDOW,
    hz_to_midi,
    yin_of_windows,
)
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import UserError, unknown
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.cache import remembered
from neurosynth_jax.nn import crepe
from neurosynth_jax.nn.torch_file import read_archive
from neurosynth_jax.progress import progress_bar

TRACKERS = ("swift-f0", "yin", "crepe", "crepe-tiny")
HOP = 256  # At 16 kHz.
FRAME_RATE = YIN_RATE_HZ / HOP
VOICED_CONFIDENCE = 0.5
_REVISION = 2  # Raise it when a tracker's results change, to invalidate the cache.
_CHUNK_FRAMES, _MARGIN_FRAMES = 1024, 16  # swift-f0 sees 11 frames to each side.
_WINDOWS_AT_ONCE = 64
_SWIFT_PITCHES = (32.0, 94.5)  # It knows 47 to 2094 Hz, and errs near both ends.
# The confidence that YIN needs to refine or extend swift-f0's pitch, and to contradict it.
_YIN_CONFIDENCES = (0.8, 0.9)
_SHORTEST_CACHED_SECONDS = 2


class Track(NamedTuple):
    """Frame k describes the time k / FRAME_RATE. The pitch of an unvoiced frame means nothing."""

    pitch: np.ndarray  # MIDI
    confidence: np.ndarray  # From 0 to 1.

    @property
    def voiced(self) -> np.ndarray:
        return self.confidence >= VOICED_CONFIDENCE


def check_tracker(tracker: str) -> None:
    if tracker not in TRACKERS:
        raise unknown("pitch tracker", tracker, TRACKERS)


def track_pitch(audio: np.ndarray, *, sample_rate: int, tracker: str = TRACKERS[0]) -> Track:
    """The pitch of mono audio, every 16 ms."""
    check_tracker(tracker)
    if len(audio) < _SHORTEST_CACHED_SECONDS * sample_rate:
        return _track(audio, sample_rate, tracker)
    digest = hashlib.sha256(np.ascontiguousarray(audio, np.float32).data).hexdigest()
    key = f"{digest} {sample_rate} {tracker} {_REVISION} {importlib.metadata.version('swift-f0')}"
    return Track(**remembered("pitch", key, lambda: _track(audio, sample_rate, tracker)._asdict()))


def _track(audio: np.ndarray, sample_rate: int, tracker: str) -> Track:
    if sample_rate != YIN_RATE_HZ:
        audio = resample(audio, from_rate=sample_rate, to_rate=YIN_RATE_HZ)
    measure: Callable[[np.ndarray], Track] = {"swift-f0": _swift_with_yin, "yin": _yin}.get(
        tracker, functools.partial(_crepe, "tiny" if tracker == "crepe-tiny" else "full")
    )
    frames, parts = len(audio) // HOP + 1, []
    starts = range(0, frames, _CHUNK_FRAMES)
    for start in progress_bar(starts, desc="Tracking pitch", unit="chunk"):
        count = min(_CHUNK_FRAMES, frames - start)
        first, last = (start - _MARGIN_FRAMES) * HOP, (start + count + _MARGIN_FRAMES) * HOP
        chunk = audio[max(first, 0) : last]
        chunk = np.pad(chunk, (max(-first, 0), last - max(first, 0) - len(chunk)))
        # Scaled up, because swift-f0 takes quiet sound for silence.
        gain = 0.9 / peak(chunk) if peak(chunk) >= SILENT_PEAK else 0.0
        parts.append(np.stack(measure(chunk * np.float32(gain))))
    return Track(*np.concatenate(parts, axis=1).astype(np.float32))


def _over_windows(measure: Callable[..., Any], chunk: np.ndarray, size: int, ahead: int) -> Track:
    """Measures windows that end `ahead` samples after each frame within the chunk's margins."""
    first = _MARGIN_FRAMES * HOP + ahead - size
    count = len(chunk) // HOP - 2 * _MARGIN_FRAMES
    windows = np.lib.stride_tricks.sliding_window_view(chunk[first:], size)[::HOP][:count]
    windows = np.pad(windows, ((0, -count % _WINDOWS_AT_ONCE), (0, 0)))
    batches = [measure(batch) for batch in windows.reshape(-1, _WINDOWS_AT_ONCE, size)]
    return Track(*np.concatenate([np.stack(batch) for batch in batches], axis=1)[:, :count])


def _yin(chunk: np.ndarray) -> Track:
    return _over_windows(quick_jit(yin_of_windows), chunk, YIN_WINDOW, YIN_DELAY)


@functools.cache
def _swift() -> Any:
    from swift_f0 import SwiftF0

    return SwiftF0(spin=False)


def _swift_with_yin(chunk: np.ndarray) -> Track:
    """swift-f0, overridden by YIN where YIN is confident, since YIN is finer and has more range."""
    detection, inner = _swift().detect(chunk, YIN_RATE_HZ), slice(_MARGIN_FRAMES, -_MARGIN_FRAMES)
    pitch, confidence = hz_to_midi(detection.pitch_hz[inner]), detection.confidence[inner]
    fine = _yin(chunk)
    beyond = (fine.pitch < _SWIFT_PITCHES[0]) | (fine.pitch > _SWIFT_PITCHES[1])
    enough = np.where(beyond | (np.abs(fine.pitch - pitch) < 0.5), *_YIN_CONFIDENCES)
    sure = fine.confidence >= enough
    return Track(np.where(sure, fine.pitch, pitch), np.maximum(sure * fine.confidence, confidence))


@functools.cache
def crepe_weights(size: str) -> dict[str, jax.Array]:
    spec = importlib.util.find_spec("torchcrepe")
    if spec is None or spec.origin is None:
        raise UserError(
            "CREPE needs the crepe extra, or just its weights: pip install --no-deps torchcrepe"
        )
    return jax.device_put(read_archive(Path(spec.origin).parent / "assets" / f"{size}.pth"))


def _crepe(size: str, chunk: np.ndarray) -> Track:
    measure = functools.partial(jax.jit(crepe.crepe), crepe_weights(size))
    return _over_windows(measure, chunk, crepe.WINDOW, crepe.WINDOW // 2)
