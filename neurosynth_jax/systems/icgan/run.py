"""An ICGAN run's training step, batches and instrument, built from a config."""

import dataclasses
import itertools
import math
import unicodedata
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Split, check_split_config
from neurosynth_jax.dsp.fourier import magnitude_blocks
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.evaluation.tuning import check_judge_config
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.icgan import features
from neurosynth_jax.systems.icgan.examples import Examples, draw_guide, mixed
from neurosynth_jax.systems.icgan.features import Features
from neurosynth_jax.systems.icgan.instrument import GESTURES, IcganInstrument
from neurosynth_jax.systems.icgan.objective import Objective
from neurosynth_jax.systems.icgan.settings import MOST_CLASSES, Settings
from neurosynth_jax.systems.icgan.update import Batch, Optimizer, State, Trainer
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config
from neurosynth_jax.training.store import Preview

UNLABELLED = "unlabelled"
_LONGEST_PIECE_SECONDS = 5.1
_LONGEST_GESTURE_SECONDS = 4
_GRAIN_FRAMES = 10_000
_PREVIEWS = 3
_RECORDED_GUIDES = 0.4


def check_config(config: ConfigDict) -> Settings:
    """Refuses bad values before any data is read."""
    check_train_config(config)
    check_split_config(config.split)
    check_judge_config(config.judge)
    check_range("evaluation.pairs", config.evaluation.pairs, 0, 10_000)
    check_range("evaluation.points", config.evaluation.points, 3, 10_000)
    Objective(**config.loss), Optimizer(**config.optimizer), Examples(**config.examples)
    rate = config.data.sample_rate
    hop = config.model.hop or max(round(rate / 100), 1)
    window = config.model.window or min(max(2 ** math.ceil(math.log2(3 * hop)), 256), 4096)
    return Settings(**config.model.to_dict() | {"sample_rate": rate, "hop": hop, "window": window})


def _with_classes(recordings: Sounds) -> Sounds:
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


class Run:
    def __init__(self, config: ConfigDict, recordings: Sounds, settings: Settings) -> None:
        self.config, self.recordings = config, recordings
        rate, self._examples = settings.sample_rate, Examples(**config.examples)
        longest = round(_LONGEST_PIECE_SECONDS * rate)
        self.split = Split.of(_with_classes(recordings), config.split, longest=longest)
        seconds = np.percentile([len(piece.audio) / rate for piece in self.split.train], 75)
        seconds = min(math.ceil(seconds), _LONGEST_GESTURE_SECONDS)
        self.settings = settings = dataclasses.replace(
            settings,
            classes=tuple(sorted({str(piece.label) for piece in self.split.train})),
            gesture_frames=round(seconds * rate / settings.hop),
        )
        shifts = sorted({0, self._examples.detune, -self._examples.detune}, key=abs)
        self._sounds: list[list[Features]] = [[] for _ in settings.classes]
        for _, label, audio in progress_bar(self.split.train, desc="Measuring", unit="sound"):
            for shift in shifts:
                detuned = resample(audio, from_rate=round(rate * 2 ** (shift / 12)), to_rate=rate)
                found = features.measure(settings, detuned)
                self._sounds[settings.classes.index(str(label))].append(found)
        self.statistics = features.summarize(settings, [*itertools.chain(*self._sounds)])
        if settings.has_loudness:
            curves = [_gestures(x[:: len(shifts)], settings.gesture_frames) for x in self._sounds]
            self.statistics["gestures"] = np.stack(curves)
        white = np.random.default_rng(0).uniform(-1, 1, _GRAIN_FRAMES * settings.hop)
        blocks = magnitude_blocks(white, window=settings.hann_window, hop=settings.hop)
        grain = features.grain_of(settings, np.concatenate(list(blocks)))
        self._grain = np.log(grain) / self.statistics["scale"][0] * settings.grain
        self.trainer = Trainer(settings, Objective(**config.loss), Optimizer(**config.optimizer))

    @property
    def flops(self) -> float:
        """A rough count. The critic and the encoder cost at least as much as the generator."""
        generator = sum(x.size for x in jax.tree.leaves(self.trainer.shapes["played"]["generator"]))
        loss = self.trainer.loss
        passes = (
            1 + bool(loss.blend_weight) + bool(loss.latent_weight) + 2 * bool(loss.colour_weight)
        )
        per_frame, train = (4 + 6 * passes) * generator + 1_500_000, self.config.train
        return per_frame * self.settings.frames * train.batch_size * train.steps

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("training", self.config.train.steps, self.trainer, self.batches)]

    def _example(self, rng: np.random.Generator) -> Batch:
        """One example with its random numbers, drawn here because XLA compiles them slowly."""
        settings, count = self.settings, len(self._sounds)
        number = rng.integers(count)  # Classes are sampled uniformly, whatever their size.
        label, sounds = np.float32(np.arange(count) == number), self._sounds[number]
        if self._examples.mix and count > 1 and rng.random() < self._examples.mix:
            second, share = (number + rng.integers(1, count)) % count, rng.random()
            a, b = (x[rng.integers(len(x))] for x in (sounds, self._sounds[second]))
            sounds = [mixed(a, b, share, rng)]
            label = (1 - share) * label + share * (np.arange(count) == second)
        elif self.trainer.infers_latent:  # One z then stands for the whole example.
            sounds = [sounds[rng.integers(len(sounds))]]
        found, z = self._examples.draw(settings, sounds, rng)
        image = features.to_image(settings, self.statistics, found)
        if settings.kind == "lts":
            return {"image": image, "normal": rng.standard_normal(z.shape, np.float32)}
        other = np.roll(label, rng.integers(1, max(count, 2)))
        return {
            "image": image,
            "loudness": found.loudness,
            "label": label,
            "blend": label + rng.random(dtype=np.float32) * (other - label),
            "z": z,
            "grain": self._grain[rng.integers(_GRAIN_FRAMES - len(z)) :][: len(z)],
            "frame_noise": 2 * rng.random((settings.frames, settings.frame_noise), np.float32) - 1,
            "normal": rng.standard_normal(count, np.float32),
            "share": rng.random(dtype=np.float32),
        } | (self._guided(rng) if self.trainer.loss.colour_weight else {})

    def _guided(self, rng: np.random.Generator) -> Batch:
        """An envelope that says nothing of the class: any class's, or one that is made up."""
        settings, sounds = self.settings, self._sounds[rng.integers(len(self._sounds))]
        if rng.random() < _RECORDED_GUIDES:
            guide = self._examples.draw(settings, sounds, rng)[0].loudness
        else:
            guide = draw_guide(settings.frames, rng)
        return {"guide": guide, "second_z": rng.standard_normal((1, settings.latent_size))}

    def batches(self, first_step: int) -> Iterator[Batch]:
        size = self.config.train.batch_size
        for step in itertools.count(first_step):
            rng = np.random.default_rng([self.config.seed, step])
            examples = [self._example(rng) for _ in range(size)][hosts.share_of_batch(size)]
            yield {name: np.array([x[name] for x in examples], np.float32) for name in examples[0]}

    def instrument(self, state: State, step: int) -> IcganInstrument:
        weights = jax.tree.map(to_half_precision, self.trainer.weights(loop.on_host(state)))
        training = {"step": step, "config": shareable(self.config)}
        about = {"credit": self.recordings.credit, "training": training}
        return IcganInstrument(self.settings, weights | {"statistics": self.statistics}, about)

    def preview(self, state: State) -> Preview:
        instrument, rate = self.instrument(state, int(state["step"])), self.settings.sample_rate
        sounds = {
            f"held_out/{index}": instrument.render(instrument.encode(x), seconds=len(x) / rate)
            for index, (_, _, x) in enumerate(self.split.scored[:_PREVIEWS])
        }
        return Preview({}, sounds, rate)
