"""The pitch of a single note, from its audio."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from neurosynth_jax.analysis import tracking
from neurosynth_jax.dsp.pitch import hz_to_midi, midi_to_hz

_LOWEST_HZ = 26.0
_HARMONICS = 24
_STEADY_SEMITONES = 0.12
_PEAKS = 40
_LEAST_HARMONIC_SHARE = 0.7


class Peaks(NamedTuple):
    hz: np.ndarray
    amplitudes: np.ndarray  # The strongest is 1.


def falling_window(samples: int) -> np.ndarray:
    """A window that keeps the attack, where a struck note has its energy, and decays to zero."""
    rise = np.minimum(np.arange(1, samples + 1) / max(samples // 200, 1), 1)
    return rise * np.cos(np.linspace(0, np.pi / 2, samples, endpoint=False)) ** 2


def find_peaks(audio: np.ndarray, sample_rate: int) -> Peaks:
    """The strongest peaks of the spectrum near the loudest moment."""
    start = max(int(np.abs(audio).argmax()) - sample_rate // 50, 0)
    part = audio[start : start + sample_rate // 4]
    size = fft.next_fast_len(sample_rate)
    spectrum = np.abs(fft.rfft(part * falling_window(len(part)), size))
    hz = np.arange(len(spectrum)) * sample_rate / size
    peak_bins = np.flatnonzero(
        (spectrum == ndimage.maximum_filter1d(spectrum, 33)) & (hz > _LOWEST_HZ)
    )
    # The height above the surroundings, so that a thump or hiss counts for little.
    height = np.maximum(spectrum - ndimage.median_filter(spectrum[::8], 25).repeat(8)[: len(hz)], 0)
    peak_bins = peak_bins[np.argsort(-height[peak_bins])[:_PEAKS]]
    return Peaks(hz[peak_bins], height[peak_bins] / (height[peak_bins].max(initial=0) + 1e-30))


def _matches(peaks: Peaks, f0_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """For each peak, the nearest harmonic's number and how well it fits, from 0 to 1."""
    ratios = peaks.hz / f0_hz
    numbers = np.maximum(np.round(ratios), 1)
    tolerance = np.minimum(0.03 + 0.008 * numbers, 0.15)
    return numbers, np.exp(-0.5 * ((ratios - numbers) / tolerance) ** 2) * (numbers <= _HARMONICS)


def explained(peaks: Peaks, f0_hz: float) -> float:
    """The share of the peaks' power that lies on the harmonics of `f0_hz`."""
    power = peaks.amplitudes**2
    return float(np.sum(power * _matches(peaks, f0_hz)[1]) / (power.sum() + 1e-30))


def is_single(peaks: Peaks, pitch: float) -> bool:
    """Whether this is one note. A chord can fit a low pitch, but lacks its fundamental."""
    f0_hz = midi_to_hz(pitch)
    numbers, fits = _matches(peaks, f0_hz)
    has_root = (peaks.amplitudes * fits)[numbers == 1].max(initial=0) > 0.01 or pitch < 36
    return bool(has_root) and explained(peaks, f0_hz) > _LEAST_HARMONIC_SHARE


def _merit(peaks: Peaks, f0_hz: float) -> float:
    """How well `f0_hz` fits. Low harmonics weigh more, or any subharmonic would fit as well."""
    numbers, fits = _matches(peaks, f0_hz)
    return float(np.sum(np.sqrt(peaks.amplitudes) * fits * numbers**-0.3))


def supports(peaks: Peaks, pitch: float, *, guess: float) -> bool:
    """Whether the peaks make `pitch` a plausible alternative to the estimate `guess`."""
    hz, guess_hz = (midi_to_hz(p) for p in (pitch, guess))
    if abs(pitch - guess) < 0.7:
        return True
    numbers, fits = _matches(peaks, hz)
    new = (numbers <= 3) & (fits > 0.5) & (_matches(peaks, guess_hz)[1] < 0.5)
    if (peaks.amplitudes[new] > 0.02).any():
        return _merit(peaks, hz) > 0.7 * _merit(peaks, guess_hz)
    return pitch > guess and explained(peaks, hz) > 0.98 * explained(peaks, guess_hz)


def choose_pitch(
    peaks: Peaks, track: tracking.Track, weights: np.ndarray, near: float | None
) -> float:
    """The MIDI pitch that best fits the peaks, of those the tracker or a strong peak suggests.

    `weights` says how loud each frame of the track is. With `near`, it is within half a
    semitone or so of that.
    """
    strong = peaks.hz[peaks.amplitudes > 0.1][:6]
    pitches = hz_to_midi(np.outer(strong, 1 / np.arange(1, 5))).ravel()
    bonus = np.ones(len(pitches))
    if track.voiced.any():
        tracked = np.quantile(
            track.pitch[track.voiced],
            0.5,
            weights=weights[track.voiced] + 1e-9,
            method="inverted_cdf",
        )
        trust = weights[track.voiced].sum() / (weights.sum() + 1e-30)
        pitches = np.append(pitches, tracked)
        bonus = 1 + 0.5 * trust * (np.abs(pitches - tracked) < 0.5)
    allowed = (
        pitches >= hz_to_midi(np.array(_LOWEST_HZ)) if near is None else abs(pitches - near) < 0.7
    )
    if not allowed.any():
        return 60.0 if near is None else near
    merits = np.array([_merit(peaks, midi_to_hz(pitch)) for pitch in pitches])
    return float(pitches[np.argmax(np.where(allowed, merits * bonus, -1))])


def rough_curve(track: tracking.Track, weights: np.ndarray, pitch: float) -> np.ndarray:
    """The track's pitch where it is near `pitch`; constant if it varies only by tracker noise."""
    offsets = track.pitch - pitch
    offsets -= 12 * np.round(offsets / 12) * (np.abs(offsets - 12 * np.round(offsets / 12)) < 1)
    usable = track.voiced & (weights > 0.02 * weights.max())
    # Runs of frames that glide, and that come near the note somewhere.
    runs = np.cumsum(~usable | (np.abs(np.diff(offsets, prepend=np.inf)) > 1))
    usable &= np.isin(runs, runs[usable & (np.abs(offsets) < 0.7)])
    if usable.sum() < 8 or np.percentile(np.abs(offsets[usable]), 80) < _STEADY_SEMITONES:
        return np.full(len(offsets), pitch)
    frames = np.arange(len(offsets))
    return pitch + np.interp(frames, frames[usable], offsets[usable])
