"""The factory's stages for a config and its recordings, each of which resumes."""

import dataclasses
import hashlib
import json
import math
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.recordings import Recordings
from neurosynth_jax.datasets.split import Split, check_split_config
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.evaluation.tuning import check_judge_config
from neurosynth_jax.systems.sound_model import corners, performer
from neurosynth_jax.systems.sound_model.gan import Shape
from neurosynth_jax.systems.sound_model.gan_update import Grower, Growth
from neurosynth_jax.systems.sound_model.gru_update import Practice, Rehearsal
from neurosynth_jax.systems.sound_model.material import Material
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.pad import Pad
from neurosynth_jax.systems.sound_model.painter import Painter
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config

# These parts of a config leave the GAN as it is.
AFTER_THE_GAN = (
    "candidates",
    "corners",
    "mesh",
    "model",
    "practice",
    "locked",
    "train",
    "judge",
    "endpoints_too",
)
_LONGEST_PIECE_SECONDS = 5.1


def check_config(config: ConfigDict) -> list[corners.Choice]:
    """Refuses bad values before any data is read, and reads the corners' recordings."""
    check_train_config(config)
    check_split_config(config.split)
    check_judge_config(config.judge)
    check_range("candidates", config.candidates, 4, 1000)
    rate = config.data.sample_rate
    Shape(**config.gan), Growth(**config.growth), Smoothing(**config.mesh)
    for locked in (False, True):
        settings, practice = _performer(config, (60, 72), 1.0, locked=locked)
        if config.mesh.seconds * rate < practice.samples + settings.taps:
            raise UserError("mesh.seconds is shorter than practice.samples: raise it")
    names = [name.strip() for name in config.corners.split(",") if name.strip()]
    return corners.read_choices(names, candidates=config.candidates, sample_rate=rate)


def _performer(
    config: ConfigDict, pitches: tuple[int, ...], gain: float, *, locked: bool
) -> tuple[Settings, Practice]:
    model, practice = config.model.to_dict(), config.practice.to_dict()
    if locked:
        model |= {name: config.locked[name] for name in ("taps", "temperature")}
        practice["input_noise"] = config.locked.input_noise
    else:
        model["harmonics"] = 0
    settings = Settings(**model, sample_rate=config.data.sample_rate, pitches=pitches, gain=gain)
    return settings, Practice(**practice)


class Run:
    def __init__(self, config: ConfigDict, recordings: Recordings) -> None:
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
        self.material = Material(known, [x.audio for x in self.split.train], pitched=self.pitched)
        pitches, comb = (pitches, config.gan.comb) if self.pitched else ((), False)
        shape = Shape(**config.gan.to_dict() | {"comb": comb}, pitches=pitches, sample_rate=rate)
        self.grower = Grower(shape, Growth(**config.growth), self.material, config.seed)
        self.settings, self._practice = _performer(
            config,
            pitches[:1] + pitches[-1:],
            round(min(self.material.rms, performer.RMS) / performer.RMS, 6),
            locked=self.pitched and config.model.harmonics > 0,
        )

    @property
    def flops(self) -> float:
        """About, with narrow convolutions counted at the time that they take."""
        shape, plan, config = self.grower.shape, self.grower.growth, self.config
        layers = [
            math.prod(shape.size(at)) * 36 * n * (n + 80) for at, n in enumerate(shape.channels)
        ]
        of_gan = 20 * np.cumsum(layers) @ (np.array(plan.steps, float) * plan.batch_sizes)
        weights = sum(x.size for x in jax.tree.leaves(performer.weight_shapes(self.settings)))
        samples = config.train.steps * config.train.batch_size * config.practice.samples
        return float(of_gan + samples * (6 * weights + 600_000))

    def grow(self, workdir: Path) -> Painter:
        config = self.config.train.copy_and_resolve_references()
        config.batch_size = math.gcd(*self.grower.growth.batch_sizes)  # It chooses the devices.
        start, stages = self.grower.initial_state(), self.grower.stages()
        state, _ = loop.train(
            start,
            stages,
            config,
            workdir=workdir,
            seed=self.config.seed,
            when_done="the GAN is reused",
        )
        return Painter(self.grower.shape, jax.device_put(self.grower.weights(state["average"])))

    def pad_name(self, choices: list[corners.Choice]) -> str:
        """Of the folder for these corners, which tells apart all that changes the model."""
        config = json.loads(self.config.to_json())
        shaping = [config[name] for name in ("candidates", "mesh", "model", "practice", "locked")]
        digest = hashlib.sha256(
            json.dumps([shaping, config["train"]["batch_size"]], sort_keys=True).encode()
        )
        for choice in choices:
            digest.update(np.asarray(choice, np.float32).tobytes())
        return digest.hexdigest()[:8]

    def rehearsal(self, pad: Pad, nodes: np.ndarray) -> Rehearsal:
        config = shareable(self.config)
        # As with the data, the folders above a corner's recording stay private.
        config["corners"] = ",".join(Path(name).name for name in config["corners"].split(","))
        return Rehearsal(
            config=self.config,
            settings=self.settings,
            practice=self._practice,
            sounds=pad.sounds(nodes, self.settings),
            y=pad.y,
            about={"credit": self.recordings.credit, "training": {"config": config}},
        )
