"""Training examples, cut from the recordings' features."""

import dataclasses
import itertools
import math
import unicodedata
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.dsp.fourier import magnitude_blocks
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import UserError
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.icgan import features
from neurosynth_jax.systems.icgan.features import Features
from neurosynth_jax.systems.icgan.instrument import GESTURES
from neurosynth_jax.systems.icgan.settings import MOST_CLASSES, Settings
from neurosynth_jax.training.system import Batch

_LONGEST_GAP_FRAMES = 20
_GUIDE_PEAKS_DB, _GUIDE_RANGE_DB = (-55, -5), 50
_LONGEST_GESTURE_SECONDS = 4
_GRAIN_FRAMES = 10_000
_RECORDED_GUIDES = 0.4
UNLABELLED = "unlabelled"


def draw(
    section: ConfigDict, settings: Settings, sounds: Sequence[Features], rng: np.random.Generator
) -> tuple[Features, np.ndarray]:
    """An example from the sounds of one class, and its z [frames, latent_size]."""
    frames, example = settings.frames, features.silence(settings, settings.frames)
    z = np.empty((frames, settings.latent_size), np.float32)
    sound, start = sounds[int(rng.integers(len(sounds)))], 0
    if rng.random() >= section.from_start:
        amplitudes = np.cumsum(10 ** (sound.loudness / 20))
        moment = np.searchsorted(amplitudes, rng.random() * amplitudes[-1])
        start = int(rng.integers(frames) - moment)
        start = start if section.chain else min(start, 0)
    z[:] = rng.standard_normal(settings.latent_size)
    while start < frames:
        for whole, part in zip(example, sound, strict=True):
            part = part[max(-start, 0) : frames - start]
            whole[max(start, 0) :][: len(part)] = part
        if not section.chain:
            break
        start += len(sound.loudness) + int(rng.integers(1, _LONGEST_GAP_FRAMES))
        z[start:] = rng.standard_normal(settings.latent_size)
        sound = sounds[int(rng.integers(len(sounds)))]
    if section.jitter_db and settings.level_gain:
        points = section.jitter_db * (rng.standard_normal() + rng.standard_normal(4) / 2)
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


def with_classes(recordings: Sounds) -> Sounds:
    """Gives every clip a label, normalised to NFC so that it matches what a user types."""
    other = UNLABELLED if any(clip.label for clip in recordings.clips) else "sound"
    labels = [" ".join((clip.label or "").split()) or other for clip in recordings.clips]
    labels = [unicodedata.normalize("NFC", x).encode(errors="replace").decode() for x in labels]
    if len(set(labels)) > MOST_CLASSES:
        raise UserError(f"the data has {len(set(labels))} classes: keep at most {MOST_CLASSES}")
    clips = [dataclasses.replace(x, label=y) for x, y in zip(recordings.clips, labels, strict=True)]
    return dataclasses.replace(recordings, clips=clips)


def _gestures(sounds: Sequence[Features], frames: int) -> np.ndarray:
    """Some of a class's loudness curves, each around its peak if it is too long."""
    curves = []
    for index in np.linspace(0, len(sounds) - 1, GESTURES).round().astype(int):
        loudness = sounds[index].loudness
        start = np.clip(loudness.argmax() - frames // 4, 0, max(len(loudness) - frames, 0))
        kept = loudness[start : start + frames]
        curves.append(np.pad(kept, (0, frames - len(kept)), constant_values=SILENCE_DB))
    return to_half_precision(np.stack(curves))


class Examples:
    """The training pieces' features by class, and the `settings` and `statistics` they give."""

    def __init__(self, config: ConfigDict, settings: Settings, pieces: Sequence[Piece]) -> None:
        self._config, rate, detune = config, settings.sample_rate, config.examples.detune
        seconds = np.percentile([len(piece.audio) / rate for piece in pieces], 75)
        seconds = min(math.ceil(seconds), _LONGEST_GESTURE_SECONDS)
        self.settings = settings = dataclasses.replace(
            settings,
            classes=tuple(sorted({str(piece.label) for piece in pieces})),
            gesture_frames=round(seconds * rate / settings.hop),
        )
        shifts = sorted({0, detune, -detune}, key=abs)
        self._sounds: list[list[Features]] = [[] for _ in settings.classes]
        for _, label, audio in progress_bar(pieces, desc="Measuring", unit="sound"):
            for shift in shifts:
                detuned = resample(audio, from_rate=round(rate * 2 ** (shift / 12)), to_rate=rate)
                measured = features.measure(settings, detuned)
                self._sounds[settings.classes.index(str(label))].append(measured)
        self.statistics = features.summarize(settings, [*itertools.chain(*self._sounds)])
        if settings.has_loudness:
            curves = [_gestures(x[:: len(shifts)], settings.gesture_frames) for x in self._sounds]
            self.statistics["gestures"] = np.stack(curves)
        white = np.random.default_rng(0).uniform(-1, 1, _GRAIN_FRAMES * settings.hop)
        blocks = magnitude_blocks(white, window=settings.hann_window, hop=settings.hop)
        grain = features.grain_of(settings, np.concatenate(list(blocks)))
        self._grain = np.log(grain) / self.statistics["scale"][0] * settings.grain

    def draw(self, rng: np.random.Generator) -> Batch:
        """One example with its random numbers, drawn here because XLA compiles them slowly."""
        settings, section, count = self.settings, self._config.examples, len(self._sounds)
        number = rng.integers(count)  # Classes are sampled uniformly, whatever their size.
        label, sounds = np.float32(np.arange(count) == number), self._sounds[number]
        if section.mix and count > 1 and rng.random() < section.mix:
            second, share = (number + rng.integers(1, count)) % count, rng.random()
            a, b = (x[rng.integers(len(x))] for x in (sounds, self._sounds[second]))
            sounds = [mixed(a, b, share, rng)]
            label = (1 - share) * label + share * (np.arange(count) == second)
        elif (
            self._config.loss.latent_weight and settings.kind != "lts"
        ):  # One z then stands for the whole example.
            sounds = [sounds[rng.integers(len(sounds))]]
        example, z = draw(self._config.examples, settings, sounds, rng)
        image = features.to_image(settings, self.statistics, example)
        if settings.kind == "lts":
            return {"image": image, "normal": rng.standard_normal(z.shape, np.float32)}
        other = np.roll(label, rng.integers(1, max(count, 2)))
        return {
            "image": image,
            "loudness": example.loudness,
            "label": label,
            "blend": label + rng.random(dtype=np.float32) * (other - label),
            "z": z,
            "grain": self._grain[rng.integers(_GRAIN_FRAMES - len(z)) :][: len(z)],
            "frame_noise": 2 * rng.random((settings.frames, settings.frame_noise), np.float32) - 1,
            "normal": rng.standard_normal(count, np.float32),
            "share": rng.random(dtype=np.float32),
        } | (self._guided(rng) if self._config.loss.colour_weight else {})

    def _guided(self, rng: np.random.Generator) -> Batch:
        """An envelope that says nothing of the class: any class's, or one that is made up."""
        settings, sounds = self.settings, self._sounds[rng.integers(len(self._sounds))]
        if rng.random() < _RECORDED_GUIDES:
            guide = draw(self._config.examples, settings, sounds, rng)[0].loudness
        else:
            guide = draw_guide(settings.frames, rng)
        return {"guide": guide, "second_z": rng.standard_normal((1, settings.latent_size))}
