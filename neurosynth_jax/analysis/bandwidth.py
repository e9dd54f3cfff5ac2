"""How high in frequency a recording reaches."""

import numpy as np
from scipy import fft

FULL_BAND_RATE = 44_100
_WINDOW, _HOP, _FADE = 1024, 128, 128
_FRAMES_AT_ONCE = 512
_EMPTY_DB = -110.0  # Under the strongest bin. A resampler leaves less, and a microphone more.
_FALL_DB, _FALL_SHARE = 30.0, 0.85


def long_term_spectrum(audio: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz and the energy at each, which sums to that of the audio (Welch, 1967)."""
    # Ends that were cut off would spread over all frequencies.
    inside = np.minimum(np.arange(len(audio)) + 1, np.arange(len(audio), 0, -1))
    ramp = np.sin(np.pi / 2 * np.minimum(inside / _FADE, 1)) ** 4
    padded = np.pad(audio * ramp.astype(np.float32), _WINDOW)
    frames = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW)[::_HOP]
    window = np.kaiser(_WINDOW, 16).astype(np.float32)
    power = np.zeros(_WINDOW // 2 + 1)
    for first in range(0, len(frames), _FRAMES_AT_ONCE):
        power += np.sum(np.abs(fft.rfft(frames[first:][:_FRAMES_AT_ONCE] * window)) ** 2, axis=0)
    scale = 2 * _HOP / (_WINDOW * np.sum(window**2))
    return fft.rfftfreq(_WINDOW, 1 / sample_rate), scale * power


def lost_share(audio: np.ndarray, *, kept_rate: int) -> float:
    """The share of the energy of audio at `FULL_BAND_RATE` that a lower rate cannot keep."""
    hz, energy = long_term_spectrum(audio, FULL_BAND_RATE)
    return float(energy[hz > 0.55 * kept_rate].sum() / (energy.sum() + 1e-30))


def top_hz(audio: np.ndarray, *, sample_rate: int) -> float:
    """Where a resampler or a codec has cut the sound off; Nyquist if no such edge shows."""
    hz, power = long_term_spectrum(audio, sample_rate)
    level_db = 10 * np.log10(power + 1e-30)
    ceiling_db = np.maximum.accumulate(level_db[::-1])[::-1]
    below_db = np.interp(_FALL_SHARE * hz, hz, ceiling_db)
    cut = (ceiling_db < level_db.max() + _EMPTY_DB) & (ceiling_db < below_db - _FALL_DB)
    return float(0.93 * hz[cut.argmax()]) if cut.any() else sample_rate / 2
