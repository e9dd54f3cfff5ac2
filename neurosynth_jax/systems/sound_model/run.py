"""The factory's stages for a config and its recordings, each of which resumes."""

import dataclasses
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Split, check_split_config
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.evaluation.tuning import check_judge_config
from neurosynth_jax.systems.sound_model import corners, gru
from neurosynth_jax.systems.sound_model.events_update import EventTrainer
from neurosynth_jax.systems.sound_model.gan import Shape
from neurosynth_jax.systems.sound_model.gan_update import GanTrainer, GanTraining
from neurosynth_jax.systems.sound_model.generator import TrainedGenerator
from neurosynth_jax.systems.sound_model.gru_update import GruRun, GruTraining
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.pad import Pad
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.systems.sound_model.spectrograms import Spectrograms
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config

# These parts of a config leave the GAN as it is.
AFTER_THE_GAN = (
    "candidates",
    "corners",
    "mesh",
    "model",
    "gru_training",
    "with_oscillator",
    "without_oscillator",
    "train",
    "judge",
    "endpoint_baseline",
)
_LONGEST_PIECE_SECONDS = 5.1
_EVENTS = "events"
_RMS_WITH_EVENTS = 0.03  # A crackle peaks 30 dB above it.


def check_config(config: ConfigDict) -> list[corners.Choice]:
    """Refuses bad values before any data is read, and reads the corners' recordings."""
    check_train_config(config)
    check_split_config(config.split)
    check_judge_config(config.judge)
    check_range("candidates", config.candidates, 4, 1000)
    rate = config.data.sample_rate
    Shape(**config.gan), GanTraining(**config.gan_training), Smoothing(**config.mesh)
    for pitches in ((), (60, 72)):
        settings, training = _gru_settings(config, pitches, 1.0)
        if config.mesh.seconds * rate < training.samples + settings.taps:
            raise UserError("mesh.seconds is shorter than gru_training.samples: raise it")
    names = [name.strip() for name in config.corners.split(",") if name.strip()]
    return corners.read_choices(names, candidates=config.candidates, sample_rate=rate)


def _is_aligned(config: ConfigDict, pitches: tuple[int, ...]) -> bool:
    """Whether the section `without_oscillator` holds."""
    section = config.get("without_oscillator", {})
    return bool(pitches and not config.model.harmonics and section.get("aligned", False))


def _gru_settings(
    config: ConfigDict, pitches: tuple[int, ...], gain: float
) -> tuple[Settings, GruTraining]:
    changes: dict[str, Any] = {} if pitches else {"harmonics": 0}
    if pitches and config.model.harmonics:
        changes = config.with_oscillator.to_dict()
    elif _is_aligned(config, pitches):
        changes = config.without_oscillator.to_dict()
    model, training = (
        {name: changes.get(name, x) for name, x in section.items()}
        for section in (config.model, config.gru_training)
    )
    settings = Settings(**model, sample_rate=config.data.sample_rate, pitches=pitches, gain=gain)
    return settings, GruTraining(**training)


class Run:
    def __init__(self, config: ConfigDict, recordings: Sounds) -> None:
        self.config, self.recordings, rate = config, recordings, config.data.sample_rate
        clips = [dataclasses.replace(x, label=x.family or x.label) for x in recordings.clips]
        longest = round(_LONGEST_PIECE_SECONDS * rate)
        self.split = Split.of(
            dataclasses.replace(recordings, clips=clips), config.split, longest=longest
        )
        by_name = {clip.name: clip for clip in recordings.clips}
        known = [
            by_name.get(x.name) or by_name[x.name.rpartition("~")[0]] for x in self.split.train
        ]
        pitches = tuple(sorted({clip.pitch for clip in known if clip.pitch is not None}))
        self.pitched = (
            config.pitched and len(pitches) > 1 and all(x.pitch is not None for x in known)
        )
        self.spectrograms = Spectrograms(
            known, [x.audio for x in self.split.train], pitched=self.pitched
        )
        pitches, unused = (pitches, {"event_width": 0}) if self.pitched else ((), {"comb": False})
        shape = Shape(**config.gan.to_dict() | unused, pitches=pitches, sample_rate=rate)
        self.gan_trainer = GanTrainer(
            shape, GanTraining(**config.gan_training), self.spectrograms, config.seed
        )
        self._aligned = _is_aligned(config, pitches)
        loudest = _RMS_WITH_EVENTS if shape.event_width else gru.RMS
        self.settings, self._gru_training = _gru_settings(
            config,
            pitches[:1] + pitches[-1:],
            round(min(self.spectrograms.rms, loudest) / gru.RMS, 6),
        )

    @property
    def flops(self) -> float:
        """A rough count, with narrow convolutions weighted by their running time."""
        shape, plan, config = self.gan_trainer.shape, self.gan_trainer.training, self.config
        layers = [
            math.prod(shape.size(at)) * 36 * n * (n + 80) for at, n in enumerate(shape.channels)
        ]
        of_gan = 20 * np.cumsum(layers) @ (np.array(plan.steps, float) * plan.batch_sizes)
        weights = sum(x.size for x in jax.tree.leaves(gru.weight_shapes(self.settings)))
        samples = config.train.steps * config.train.batch_size * config.gru_training.samples
        return float(of_gan + samples * (6 * weights + 600_000))

    def _train(self, trainer: GanTrainer | EventTrainer, folder: Path, name: str) -> loop.State:
        config = self.config.train.copy_and_resolve_references()
        # The loop picks devices by this size, so it must divide every stage's batch.
        config.batch_size = math.gcd(*self.gan_trainer.training.batch_sizes)
        start, stages, seed = trainer.initial_state(), trainer.stages(), self.config.seed
        reused = f"{name} is reused"
        return loop.train(start, stages, config, workdir=folder, seed=seed, when_done=reused)[0]

    def train_gan(self, workdir: Path) -> TrainedGenerator:
        trainer, event_weights = self.gan_trainer, None
        weights = trainer.weights(self._train(trainer, workdir, "the GAN")["average"])
        if trainer.shape.event_width:
            of_events = EventTrainer(trainer)
            hosts.on_leader(lambda: (workdir / _EVENTS).mkdir(exist_ok=True))
            state = self._train(of_events, workdir / _EVENTS, "its generator of events")
            event_weights = of_events.weights(state["params"]["generator"])
        return TrainedGenerator(trainer.shape, *jax.device_put((weights, event_weights)))

    def pad_name(self, choices: list[corners.Choice]) -> str:
        """The folder's name for these corners: a hash of everything that changes the GRU."""
        config = json.loads(self.config.to_json())
        config["model"].pop("weight_bits", None)  # It changes only how the GRU is played.
        shaping = [
            config[name]
            for name in ("candidates", "mesh", "model", "gru_training", "with_oscillator")
        ]
        shaping += [config["without_oscillator"]] if self._aligned else []
        digest = hashlib.sha256(
            json.dumps([shaping, config["train"]["batch_size"]], sort_keys=True).encode()
        )
        for choice in choices:
            digest.update(np.asarray(choice, np.float32).tobytes())
        return digest.hexdigest()[:8]

    def gru_run(self, pad: Pad, nodes: np.ndarray) -> GruRun:
        config = shareable(self.config)
        # As with the data, the folders above a corner's recording stay private.
        config["corners"] = ",".join(Path(name).name for name in config["corners"].split(","))
        sounds, amplitudes = pad.sounds(nodes, self.settings, aligned=self._aligned)
        return GruRun(
            config=self.config,
            settings=self.settings,
            training=self._gru_training,
            sounds=sounds,
            amplitudes=amplitudes,
            y=pad.y,
            about={"credit": self.recordings.credit, "training": {"config": config}},
        )
