"""Ending a sample: in a seamless loop if it is sustained, and else in silence."""

import numpy as np
from scipy import signal

from neurosynth_jax.io.audio import peak

FADE_SECONDS = 0.25
LONGEST_SECONDS = 1.8  # Of a loop.
_USUAL_SECONDS, _SEARCH_SECONDS = 1.5, 0.03
_MOST_DECAY_DB, _DIED_DB = 1.5, 40.0
_SILENT_SHARE = 1e-3


def level_db(audio: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(np.square(audio, dtype=float)) + 1e-30))


def is_sustained(audio: np.ndarray, start: int) -> bool:
    """Whether the sound holds its level from that sample on."""
    early, late = map(level_db, np.array_split(audio[start:], 2))
    return early - late < _MOST_DECAY_DB and late > level_db(audio) - _DIED_DB


def close(audio: np.ndarray, start: int, *, sample_rate: int, vibrato_hz: float) -> np.ndarray:
    """The audio, cut where it can go on from `start`, and faded there into what precedes that.

    The loop has whole cycles of the vibrato, and as nearly as can be of the waveform.
    """
    fade, reach = (round(seconds * sample_rate) for seconds in (FADE_SECONDS, _SEARCH_SECONDS))
    first = start + round(round(_USUAL_SECONDS * vibrato_hz) / vibrato_hz * sample_rate) - reach
    wanted, around = audio[start - fade : start], audio[first - fade : first + 2 * reach]
    end = first + int(signal.correlate(around, wanted, "valid").argmax())
    tail = audio[end - fade : end]
    alike = max(tail @ wanted / (np.linalg.norm(tail) * np.linalg.norm(wanted) + 1e-30), 0)
    rise = np.sin(np.linspace(0, np.pi / 2, fade)) ** 2
    # What is not alike adds in power, not in amplitude, and would dip in the middle.
    power = rise**2 + (1 - rise) ** 2 + 2 * alike * rise * (1 - rise)
    joined = ((1 - rise) * tail + rise * wanted) / np.sqrt(power)
    return np.append(audio[: end - fade], joined).astype(np.float32)


def trim(audio: np.ndarray, *, sample_rate: int) -> np.ndarray:
    """Without the silence at its end, and faded out."""
    audio = audio[: np.flatnonzero(np.abs(audio) > _SILENT_SHARE * peak(audio))[-1] + 1].copy()
    fade = min(round(FADE_SECONDS * sample_rate), len(audio) // 10 + 1)
    audio[-fade:] *= np.cos(np.linspace(0, np.pi / 2, fade, dtype=np.float32)) ** 2
    return audio
