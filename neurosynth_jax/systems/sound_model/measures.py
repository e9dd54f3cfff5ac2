"""How near the recurrent model comes to the GAN, and to the pitch that it is asked for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.systems.sound_model import gru
from neurosynth_jax.systems.sound_model.pad import Pad

_RANGE_DB = 50
_SETTLING_SECONDS, _EDGE_SECONDS = 0.05, 4
_EDGES = {
    "lower": ((0, 0), (1, 0)),
    "upper": ((0, 1), (1, 1)),
    "left": ((0, 0), (0, 1)),
    "right": ((1, 0), (1, 1)),
}


class Point(NamedTuple):
    x: float
    y: float
    of_gan: np.ndarray
    of_gru: np.ndarray
    of_gan_again: np.ndarray  # With other noise.


def spread_over(count: int, most: int) -> np.ndarray:
    """Indices from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def points(
    pad: Pad, nodes: np.ndarray, instrument: Instrument, *, rows: int = 13, columns: int = 11
) -> list[Point]:
    """Both models' sounds at some nodes, by default as many as the paper's 143."""
    rate, generated = instrument.sample_rate, pad.generate(nodes)
    sampled: list[Point] = []
    seconds, rms = min(pad.plan.seconds, 1), gru.RMS * instrument.settings.gain
    samples = round(seconds * rate)
    for row in spread_over(len(pad.y), rows):
        for column in spread_over(len(pad.x), columns):
            x, y, seed = float(pad.x[column]), float(pad.y[row]), len(sampled)
            gru_audio = instrument.render(
                {"x": x, "y": y}, seconds=seconds + _SETTLING_SECONDS, seed=seed
            )
            image, latent = generated[row, column], pad.latents(nodes)[row, column]
            of_gan, again = (
                pad.generator.sound(image, latent, samples=samples, rms=rms, seed=own)
                for own in (seed, seed + rows * columns)
            )
            sampled.append(Point(x, y, of_gan, gru_audio[-samples:], again))
    return sampled


def spectrum_distance_db(original: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float:
    """The RMS difference of the mean mel spectra, down to 50 dB under the original's peak."""
    levels = map(judging.levels_db, judging.at_its_rate([original, estimate], sample_rate))
    a, b = (10 * np.log10(np.mean(10 ** (x / 10), axis=0)) for x in levels)
    floor = a.max() - _RANGE_DB
    return float(np.sqrt(np.mean((np.maximum(a, floor) - np.maximum(b, floor)) ** 2)))


def agreement(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
    """The share of points whose two rows of logits give one class; that by chance; Cohen's κ."""
    first, second = first.argmax(axis=1), second.argmax(axis=1)
    same, chance = float(np.mean(first == second)), float(np.mean(first[:, None] == second[None]))
    kappa = (same - chance) / (1 - chance) if chance < 1 else None
    return {"points": len(first), "same_class": same, "by_chance": chance, "kappa": kappa}


def filtered_noise(audio: np.ndarray) -> np.ndarray:
    """Noise with exactly the sound's spectrum."""
    spectrum = np.abs(np.fft.rfft(audio))
    turns = np.random.default_rng(0).random(len(spectrum))
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * turns), len(audio)).astype(np.float32)


def middles(instrument: Instrument) -> dict[str, float]:
    """For each edge of timbre, how far the middle's mean spectrum lies from the farther end.

    The ends are 1 apart, so an even blend has 0.5.
    """

    def spectrum(x: float, y: float) -> np.ndarray:
        audio = instrument.render({"x": x, "y": y}, seconds=_EDGE_SECONDS)
        return judging.band_spectrum(judging.at_its_rate([audio], instrument.sample_rate)[0])

    found = {}
    for name in list(_EDGES)[: 2 if instrument.settings.pitches else 4]:
        start, middle, end = (spectrum(*place) for place in np.linspace(*_EDGES[name], 3))
        farther = max(np.linalg.norm(middle - x) for x in (start, end))
        found[name] = float(farther / (np.linalg.norm(end - start) + 1e-9))
    return found


def arpeggio_and_glide(pitches: Sequence[int], sample_rate: int) -> np.ndarray:
    """The pitch of the paper's Figure 3: four notes up, and a glide down, at each sample."""
    low, high = pitches
    notes = np.round(low + (high - low) * np.array([0, 4, 7, 12]) / 12)
    return np.r_[notes.repeat(sample_rate // 2), np.linspace(high, low, 2 * sample_rate)]
