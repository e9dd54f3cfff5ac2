"""Sequences of the mesh's sounds, on which the recurrent model trains."""

import dataclasses
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage, signal

from neurosynth_jax.systems.sound_model import gru, mixture, pad
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training.system import Batch

_MARGIN = 0.25  # Places are drawn this far beyond the pad, and then moved onto its border.
_RUNAWAYS = 0.04  # The share of sequences that hear a `_runaway`, and so learn to break it off.
_DITHER = 5e-3  # Of the level nearby. Without it, most of the likelihood lies in empty bands.
_DITHER_SAMPLES = 64


def _runaway(times: np.ndarray, rms: float, rng: np.random.Generator) -> np.ndarray:
    """An unstable loop's whistle or roar over a sound of that RMS. The mesh would show none."""
    if rng.random() < 0.5:
        speeds = np.pi * rng.random((rng.integers(1, 4), 1)) ** 2
        sound = np.cos(speeds * times[None] + rng.uniform(0, 2 * np.pi)).sum(axis=0)
        sound *= np.exp(np.minimum(times, 0) / rng.uniform(50, 2000))
    else:
        sound = signal.lfilter([1], [1, rng.uniform(-0.9, 0.9)], rng.standard_normal(len(times)))
    gain = np.exp(rng.uniform(np.log(min(5 * rms, 1)), np.log(mixture.LARGEST)))
    return (gain * sound).clip(-mixture.LARGEST, mixture.LARGEST)


@dataclasses.dataclass(frozen=True, eq=False)
class Sequences:
    settings: Settings
    training: ConfigDict  # The `gru_training` section.
    sounds: np.ndarray  # [rows, columns, samples]
    amplitudes: np.ndarray  # [rows, columns, harmonics], of a tone that `sounds` leaves out.
    y: np.ndarray  # Of the rows.

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        make_batch = self._mixture_batch if self.settings.head == "mixture" else self._code_batch
        return make_batch(size, rng)

    def _code_batch(self, size: int, rng: np.random.Generator) -> Batch:
        rows, columns = (rng.integers(count, size=size) for count in self.sounds.shape[:2])
        settings, training = self.settings, self.training
        (low, high), length = settings.pitches or (0, 0), training.samples + settings.taps
        starts = rng.integers(self.sounds.shape[2] - length + 1, size=(size, 1))
        places, pitch = starts + np.arange(length)[None], low + (high - low) * self.y[rows, None]
        audio = self.sounds[rows[:, None], columns[:, None], places]
        turns, speed = pad.oscillator(settings, pitch, places[:, settings.taps :])
        fed_back = audio + rng.normal(0, training.input_noise * gru.RMS, audio.shape)
        batch = {"audio": audio, "fed_back": fed_back, "turns": turns, "speed": speed}
        return batch | self._where(rows, columns, rng)

    def _where(self, rows: Any, columns: Any, rng: np.random.Generator) -> Batch:
        return {
            "place": np.stack([columns / (self.sounds.shape[1] - 1), self.y[rows]], axis=1),
            "carried": rng.random(len(rows)) < self.training.carry,
        }

    def _mixture_batch(self, size: int, rng: np.random.Generator) -> Batch:
        training, (*shape, count) = self.training, self.sounds.shape
        # The corners are played most and are the least like their neighbours, so they come oftener.
        places = rng.uniform(-_MARGIN, 1 + _MARGIN, (2, size)).clip(0, 1)
        rows, columns = np.round(places * (np.array(shape)[:, None] - 1)).astype(int)
        where = self._where(rows, columns, rng)
        times = np.arange(-mixture.CONTEXT, training.samples)[None]
        # A short sound's end is the context of its start, which only the running powers hear.
        first = mixture.CONTEXT if count >= 4 * mixture.CONTEXT else self.settings.taps
        starts = rng.integers(first, count - training.samples + 1, (size, 1))
        audio = self.sounds[rows[:, None], columns[:, None], (starts + times) % count]
        audio = audio - np.float32(mixture.EMPHASIS) * np.roll(audio, 1, axis=1)
        level = np.sqrt(ndimage.uniform_filter1d(audio**2, _DITHER_SAMPLES).clip(1e-8))
        audio += _DITHER * level * rng.standard_normal(audio.shape, np.float32)
        # A sequence with a fresh state also has silence before it, as a render does.
        fed_back = audio * ((times >= 0) | where["carried"][:, None])
        for row in np.flatnonzero(rng.random(size) < _RUNAWAYS):
            fed_back[row] = _runaway(times[0], level[row].mean(), rng)
        if training.input_noise:
            fed_back += training.input_noise * level * rng.standard_normal(audio.shape, np.float32)
        length = training.samples + self.settings.taps
        return where | {
            "audio": audio[:, -length:],
            "fed_back": fed_back[:, -length:],
            "powers": mixture.running_powers(fed_back[:, :-1])[:, -training.samples :],
            "amplitudes": self.amplitudes[rows, columns],
        }
