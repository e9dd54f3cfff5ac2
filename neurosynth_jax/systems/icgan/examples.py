"""Training examples, cut from the recordings' features."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.errors import check_range
from neurosynth_jax.systems.icgan import features
from neurosynth_jax.systems.icgan.features import Features
from neurosynth_jax.systems.icgan.settings import Settings

_LONGEST_GAP_FRAMES = 20
_GUIDE_PEAKS_DB, _GUIDE_RANGE_DB = (-55, -5), 50


@dataclasses.dataclass(frozen=True, kw_only=True)
class Examples:
    """The `examples` section of configs/icgan.py, which explains each value."""

    from_start: float
    chain: bool
    detune: float
    jitter_db: float
    mix: float = 0.0

    def __post_init__(self) -> None:
        check_range("examples.from_start", self.from_start, 0, 1)
        check_range("examples.detune", self.detune, 0, 12)
        check_range("examples.jitter_db", self.jitter_db, 0, 40)
        check_range("examples.mix", self.mix, 0, 1)

    def draw(
        self, settings: Settings, sounds: Sequence[Features], rng: np.random.Generator
    ) -> tuple[Features, np.ndarray]:
        """An example from the sounds of one class, and its z [frames, latent_size]."""
        frames, example = settings.frames, features.silence(settings, settings.frames)
        z = np.empty((frames, settings.latent_size), np.float32)
        sound, start = sounds[int(rng.integers(len(sounds)))], 0
        if rng.random() >= self.from_start:
            amplitudes = np.cumsum(10 ** (sound.loudness / 20))
            moment = np.searchsorted(amplitudes, rng.random() * amplitudes[-1])
            start = int(rng.integers(frames) - moment)
            start = start if self.chain else min(start, 0)
        z[:] = rng.standard_normal(settings.latent_size)
        while start < frames:
            for whole, part in zip(example, sound, strict=True):
                part = part[max(-start, 0) : frames - start]
                whole[max(start, 0) :][: len(part)] = part
            if not self.chain:
                break
            start += len(sound.loudness) + int(rng.integers(1, _LONGEST_GAP_FRAMES))
            z[start:] = rng.standard_normal(settings.latent_size)
            sound = sounds[int(rng.integers(len(sounds)))]
        if self.jitter_db and settings.level_gain:
            points = self.jitter_db * (rng.standard_normal() + rng.standard_normal(4) / 2)
            bend = np.interp(np.linspace(0, 3, frames), range(4), points)
            bent = np.clip(example.loudness + bend, SILENCE_DB, 0)
            np.copyto(example.loudness, bent, where=example.loudness > SILENCE_DB)
        return example, z


def draw_guide(frames: int, rng: np.random.Generator) -> np.ndarray:
    """A loudness curve that is no recording's: from steady to as restless as speech."""
    count = int(rng.integers(2, frames // 4 + 1))
    points = rng.uniform(*_GUIDE_PEAKS_DB) - rng.uniform(0, _GUIDE_RANGE_DB) * rng.random(count)
    return np.interp(np.linspace(0, count - 1, frames), range(count), points).clip(SILENCE_DB, 0)


def mixed(a: Features, b: Features, share: float, rng: np.random.Generator) -> Features:
    """A sound whose spectra have that `share` of `b`, and whose envelope does not tell it."""
    timing = rng.uniform()
    frames = round((1 - timing) * len(a.loudness) + timing * len(b.loudness))
    a, b = (
        Features(*(x[np.linspace(0, len(x) - 1, frames).round().astype(int)] for x in sound))
        for sound in (a, b)
    )
    return Features(
        (1 - share) * a.log_mel + share * b.log_mel, (1 - timing) * a.loudness + timing * b.loudness
    )
