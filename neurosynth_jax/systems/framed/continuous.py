"""A code as a function of continuous time: at any sample rate, pace and pitch."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate, signal

from neurosynth_jax.dsp.fourier import frame, hann, overlap_add
from neurosynth_jax.systems.framed.first_layer import GRID, Sines, spline
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH

_TIMES = np.linspace(0, SPAN, GRID)
_RADIANS = math.tau / STRETCH  # For each sample, of one cycle in a stretch.
_SAME_PARTIAL = 1.5 * _RADIANS  # Units that sound this near to each other turn together.
_NOISE_SIZE = 512


class _Partials(NamedTuple):
    """Each is [GRID, units]."""

    speeds: np.ndarray  # In radians for each sample.
    powers: np.ndarray
    phases: np.ndarray  # What they gain on the code's own, in radians.


def _nearness(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(-(((a[:, None] - b[None]) / _SAME_PARTIAL) ** 2))


def _follow(
    gains: np.ndarray, own: np.ndarray, before: _Partials | None, extra: float
) -> _Partials:
    """The partials that units with complex `gains` and their `own` speeds sound.

    A partial lies off its unit's frequency by as much as the gain turns. To keep its pitch, its
    phase must advance by `extra` times what it does in the code, from where it was `before`.
    """
    powers = abs(gains) ** 2 + 1e-30
    turning = np.imag(gains.conj() * np.gradient(gains, _TIMES, axis=0, edge_order=2))
    moments = own * powers + turning
    means, floor = moments.sum(axis=0) / powers.sum(axis=0), 0.01 * powers.mean(axis=0)
    together = _nearness(means, means)
    speeds = (moments + floor * means) @ together / ((powers + floor) @ together)
    steps = (speeds[1:] + speeds[:-1]) * (extra * _TIMES[1] / 2)
    phases = np.cumsum(np.vstack([0 * own, steps]), axis=0)
    if before:
        speed, power, phase = (_at(x, np.array([STRETCH]))[0] for x in before)
        phases += np.angle(_nearness(speeds[0], speed) @ (power * np.exp(1j * phase)))
    return _Partials(speeds, powers, phases)


def _at(curves: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[GRID, units] at [points] times, in straight lines."""
    place = np.clip(times / _TIMES[1], 0, GRID - 1 - 1e-9)
    whole = place.astype(int)
    return curves[whole] + np.diff(curves, axis=0)[whole] * (place - whole)[:, None]


def _as_series(audio: np.ndarray, times: np.ndarray, pace: float, speed_up: float) -> np.ndarray:
    """[SPAN] audio as a sum of sines, at `times` that lie `pace` apart."""
    terms = np.fft.rfft(audio, 2 * SPAN)[: math.ceil(SPAN / max(speed_up, 1))] / SPAN
    terms[0] /= 2
    terms *= np.exp(1j * np.pi / SPAN * times[0] * np.arange(len(terms)))
    return signal.czt(terms, len(times), np.exp(1j * np.pi / SPAN * pace)).real


def _as_noise(
    audio: np.ndarray, times: np.ndarray, speed_up: float, rng: np.random.Generator
) -> np.ndarray:
    """Noise that has the spectrum of [SPAN] audio at each of the `times`, moved by `speed_up`."""
    size, hop, window = _NOISE_SIZE, _NOISE_SIZE // 4, hann(_NOISE_SIZE)
    frames = frame(np.pad(audio, size // 2, "reflect"), size=size, hop=hop)
    powers = abs(np.fft.rfft(frames * window)) ** 2 / (np.sum(window**2) * speed_up)
    bins = np.arange(size // 2 + 1)
    table = interpolate.RegularGridInterpolator(
        (hop * np.arange(len(powers)), bins), powers, bounds_error=False, fill_value=0
    )
    white = frame(rng.standard_normal(len(times) + 2 * size), size=size, hop=hop)
    centres = times[np.clip(hop * np.arange(len(white)) - size // 2, 0, len(times) - 1)]
    gains = np.sqrt(table((centres[:, None], bins[None] / speed_up)))
    shaped = np.fft.irfft(np.fft.rfft(white * window) * gains) * window / 1.5
    return overlap_add(shaped, hop=hop)[size:][: len(times)]


def sample(
    stretches: Iterable[tuple[Sines, np.ndarray]], *, pace: float, speed_up: float, seed: int
) -> Iterator[np.ndarray]:
    """Consecutive blocks of audio, from each stretch's sines and the [SPAN] audio added to them.

    Args:
        stretches: In NumPy.
        pace: Samples of the code that pass in one of the result.
        speed_up: What multiplies a frequency, in cycles for each sample.
        seed: Of the noise that stands for the added audio, unless those two are equal.
    """
    rng, tail, partials = np.random.default_rng(seed), np.zeros(0), None
    for index, (sines, added) in enumerate(stretches):
        first, last, end = (math.ceil((index * STRETCH + x) / pace) for x in (0, STRETCH, SPAN))
        times = np.arange(first, end) * pace - index * STRETCH
        heard = sines.gains.any(axis=(0, 1)) & (sines.cycles * speed_up < STRETCH / 2)
        a, b = np.tensordot(spline(len(sines.gains), GRID), sines.gains[..., heard], 1).swapaxes(
            0, 1
        )
        gains, own = (
            np.asarray(a - 1j * b, complex),
            np.asarray(sines.cycles[heard], float) * _RADIANS,
        )
        partials = _follow(gains, own, partials, speed_up / pace - 1)
        phases = np.float32((np.outer(times, own) + _at(partials.phases, times)) % math.tau)
        audio = np.sum(_at(a, times) * np.cos(phases) + _at(b, times) * np.sin(phases), axis=1)
        if math.isclose(pace, speed_up):
            audio += _as_series(added, times, pace, speed_up)
        else:
            audio += _as_noise(added, times, speed_up, rng)
        fade = np.sin(np.pi / 2 * (times[: len(tail)] + 0.5) / (SPAN - STRETCH)) ** 2
        audio[: len(tail)] = tail + fade * (audio[: len(tail)] - tail)
        block, tail = np.split(audio, [last - first])
        yield block.astype(np.float32)
