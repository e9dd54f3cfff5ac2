"""The measured levels of a note's partials and noise, and the loss against them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from neurosynth_jax import parts
from neurosynth_jax.analysis.bandwidth import top_hz
from neurosynth_jax.dsp.noise import UNIFORM_POWER
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.systems.harmonic.analysis import Note
from neurosynth_jax.systems.harmonic.model import band_centres_hz, band_weights
from neurosynth_jax.systems.harmonic.settings import HELD_SECONDS, Settings

HELD_POINTS, RELEASE_POINTS = 40, 8
_LONGEST_RELEASE_SECONDS = 0.8
_FLOOR, _EXPONENT = 3e-5, 0.3
_RAYLEIGH_GEOMETRIC_MEAN = 0.75  # The geometric mean of noise's magnitudes, over their RMS.
_NOISE_WEIGHT = 0.3
_SUSTAINED_RATE = 0.35  # 3 dB a second.


class Target(NamedTuple):
    pitch: Any  # []
    partial_hz: Any  # [partials]
    age_seconds: Any  # [points]
    released_seconds: Any  # [points]
    partials: Any  # [points, partials], amplitudes
    noise: Any  # [points, bands], the filter's gains
    tail_rate: Any  # [], in nepers a second; negative if it is sustained, 0 if unknown.
    top_hz: Any  # [], above which the recording says nothing.


@functools.cache
def _band_averages(settings: Settings, size: int) -> np.ndarray:
    weights = np.asarray(band_weights(settings, np.fft.rfftfreq(size, 1 / settings.sample_rate)))
    return weights / (weights.sum(axis=0) + 1e-9)


def measure(note: Note, settings: Settings) -> Target:
    """Measures a note's levels, at times that are densest just after the onset and release."""
    rate = settings.sample_rate
    audio = note.audio[round(note.onset_seconds * rate) :]
    held = min(max(note.held_seconds, 0.01), len(audio) / rate)
    ringing = min(len(audio) / rate - held, _LONGEST_RELEASE_SECONDS)
    released = ringing * np.linspace(0, 1, RELEASE_POINTS + 1)[1:] ** 2
    ages = np.append(min(held, HELD_SECONDS) * np.linspace(0, 1, HELD_POINTS) ** 2, held + released)
    frames = (ages + note.onset_seconds) * settings.frame_rate
    f0_hz = midi_to_hz(np.interp(frames, np.arange(len(note.pitch)), note.pitch))
    moments = zip(ages, f0_hz, strict=True)
    measured = [_measure_at(audio, age, hz, note.ratios, settings) for age, hz in moments]
    partials, noise = zip(*measured, strict=True)
    late = slice(2 * HELD_POINTS // 3, HELD_POINTS - 1)
    total = np.log(np.linalg.norm(partials, axis=1)[late] + _FLOOR)
    tail_rate = -np.polyfit(ages[late], total, 1)[0] if held > 1.5 else 0
    if held > 1.5 and tail_rate < _SUSTAINED_RATE:  # Unless it has died away already.
        tail_rate = -_SUSTAINED_RATE if total.mean() > np.log(0.03) else 1
    home_hz = midi_to_hz(note.home)
    released = np.pad(released, (HELD_POINTS, 0))
    top = top_hz(note.audio, sample_rate=rate) if settings.full_band else rate / 2
    fields = note.home, home_hz * note.ratios, ages, released, partials, noise, tail_rate, top
    return Target(*(np.asarray(part, np.float32) for part in fields))


def _measure_at(
    audio: np.ndarray, age: float, f0_hz: float, ratios: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    rate = settings.sample_rate

    def spectrum(seconds: float, shape: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A spectrum whose window stays within the note, whose edges would smear it."""
        length = max(min(round(seconds * rate), len(audio)), 1)
        start = min(max(round(age * rate) - length // 2, 0), len(audio) - length)
        window, size = shape(length + 2)[1:-1], max(2 ** (2 * length).bit_length(), 512)
        magnitudes = np.abs(fft.rfft(audio[start : start + length] * window, size))
        return np.fft.rfftfreq(size, 1 / rate), magnitudes, window

    hz, magnitudes, window = spectrum(max(3 / f0_hz, min(0.008 + age / 2, 0.04)), np.hanning)
    partials = np.interp(f0_hz * ratios, hz, magnitudes, right=0) * 2 / window.sum()

    seconds = max(7 / f0_hz, min(0.016 + age / 2, 0.064))
    hz, magnitudes, window = spectrum(seconds, np.blackman)
    peaks_hz = np.sort(f0_hz * ratios)
    nearest = peaks_hz[np.searchsorted((peaks_hz[1:] + peaks_hz[:-1]) / 2, hz)]
    between = np.abs(hz - nearest) > np.minimum(3 / seconds + 0.01 * hz, 0.42 * f0_hz)
    between[0] = True
    levels = np.interp(hz, hz[between], np.log(magnitudes[between] + 1e-7))
    noise = np.exp(levels @ _band_averages(settings, 2 * (len(hz) - 1)))
    return partials, noise / (_RAYLEIGH_GEOMETRIC_MEAN * np.sqrt(UNIFORM_POWER * np.sum(window**2)))


def level_error(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """The squared error of [points, levels], summed over the levels."""
    return jnp.mean(jnp.sum((estimate - target) ** 2, axis=1))


parts.register_part("level_error", level_error)


def level_loss(
    settings: Settings,
    partials: jax.Array,
    noise: jax.Array,
    target: Target,
    compare: Callable[..., jax.Array] = level_error,
) -> jax.Array:
    """For levels [points, partials] and [points, bands]: the error of amplitude^0.3.

    That is a compromise: on amplitude only loud partials count, and on its logarithm silence
    counts as much as sound.
    """

    def error(level: jax.Array, amplitude: jax.Array, counts: jax.Array) -> jax.Array:
        both = jnp.logaddexp(level, np.log(_FLOOR)), jnp.log(amplitude + _FLOOR)
        return compare(*(jnp.where(counts[None], jnp.exp(_EXPONENT * x), 0) for x in both))

    audible = target.partial_hz < jnp.minimum(0.48 * settings.sample_rate, target.top_hz)
    recorded = band_centres_hz(settings) < target.top_hz + 1
    hiss = error(noise, target.noise, recorded)
    return error(partials, target.partials, audible) + _NOISE_WEIGHT * hiss
