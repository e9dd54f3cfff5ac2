"""PCINR's presets. The files in configs/ add their choice of notes."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.data.sounds import data_config
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.systems.pcinr.update import Optimizer
from neurosynth_jax.training.configs import override, parse_words
from neurosynth_jax.training.loop import train_config


def _laptop(*, sounds: int, steps: int) -> dict[str, Any]:
    # For the same arithmetic, a few points of many sounds learn far faster than many of a few.
    return {
        "data.count": sounds,
        "loss.points": 250,
        "train.batch_size": 8,
        "train.steps": steps,
        "train.preview_every": max(steps // 10, 1),
        "optimizer.learning_rate": 3e-5,
        "optimizer.decay_steps": steps,
        "optimizer.plateau_epochs": 0,
    }


_PRESETS: dict[str, dict[str, Any]] = {
    "test": _laptop(sounds=4, steps=60)
    | {
        "model.layers": 3,
        "model.width": 32,
        "model.latent_size": 16,
        "model.mapping_width": 32,
        "train.batch_size": 4,
        "train.preview_every": 30,
    },
    "quick": _laptop(sounds=16, steps=1800),
    "cpu": _laptop(sounds=64, steps=14_000),
    "paper": {
        "data.count": 1024,
        "data_rms": 0.0,
        "train.batch_size": 128,
        "train.steps": 40_000,  # 5,000 epochs.
        "train.preview_every": 1000,
        "train.checkpoint_seconds": 300.0,
    },
}


def base_config(words: str = "") -> ConfigDict:
    """The config for the words after the colon, such as `paper`."""
    preset, variants = parse_words(words)
    model = dataclasses.asdict(Settings())
    del model["sample_rate"], model["window"]  # They follow from the data.
    config = ConfigDict(
        {
            "preset": preset,
            "variants": tuple(variants),
            "seed": 0,
            "data": data_config(),
            # The network learns the data at this level, about NSynth's, which the initial weights
            # and step sizes suit. Its output is scaled back. 0 leaves the level alone.
            "data_rms": 0.2,
            "model": model,
            "loss": dataclasses.asdict(Loss()),
            "optimizer": dataclasses.asdict(Optimizer()),
            "train": train_config(),
        }
    )
    override(config, _PRESETS[preset])
    return config
