"""PCINR's presets. The files in configs/ add their choice of notes."""

import math
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import data_config
from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.systems.pcinr.update import Optimizer
from neurosynth_jax.training.configs import assemble, override, parse_words, section
from neurosynth_jax.training.loop import train_config

_SHAPES = ("tcnn", "wide", "parallel", "mfn")
VARIANTS = (*_SHAPES, "wr", "autoencoder", "adam", "spectral")


def _laptop(*, sounds: int, steps: int) -> dict[str, Any]:
    # For the same arithmetic, a few points of many sounds learn far faster than many of a few.
    # Points so far apart say little about the derivative, and latents that start apart spare
    # the hundreds of steps in which all sounds would be one.
    return {
        "data.count": sounds,
        "loss.points": 250,
        "loss.derivative_weight": 0.1,
        "train.batch_size": 8,
        "train.steps": steps,
        "train.preview_every": max(steps // 10, 1),
        "optimizer.learning_rate": 2e-5,
        "optimizer.latent_rate": 1.0,
        "optimizer.latent_spread": 0.2,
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
    "cpu": _laptop(sounds=64, steps=10_000),
    "paper": {
        "data.source": "nsynth",
        "data.count": 1024,
        "data_rms": 0.0,
        "train.batch_size": 128,
        "train.steps": 40_000,  # 5,000 epochs.
        "train.preview_every": 1000,
        "train.checkpoint_seconds": 300.0,
    },
}


def apply_variant(config: ConfigDict, name: str) -> None:
    """Sizes are relative to the preset's, and match its parameter count at the paper's size."""
    config.variants = (*config.variants, name)
    if len(shapes := [variant for variant in config.variants if variant in _SHAPES]) > 1:
        raise UserError(f"{listed(shapes)} are different networks: name one")
    points = min(config.loss.points, 16_000)  # The loss is a sum over these.
    model, rate = config.model, config.optimizer.learning_rate
    changes: dict[str, dict[str, Any]] = {
        "tcnn": {
            "model.architecture": "tcnn",
            "model.layers": 5,
            "model.width": model.width // 2,
            "loss.points": 10**8,  # It computes every sample anyway.
            "optimizer.learning_rate": (10 if config.preset == "paper" else 25) * rate,
            # From larger latents it starts too loud, and answers by killing its ReLUs.
            "optimizer.latent_spread": min(config.optimizer.latent_spread, 0.02),
            "optimizer.latent_rate": config.optimizer.latent_rate * points / 16_000,
        },
        "wide": {"model.layers": (model.layers + 1) // 2, "model.width": model.width * 380 // 256},
        "parallel": {"model.architecture": "parallel", "model.width": model.width * 112 // 256},
        "mfn": {"model.architecture": "mfn"},
        "wr": {"loss.weight_decay": points / 2000},
        "autoencoder": {"model.autoencoder": True},
        "adam": {"optimizer.name": "adam"},
        "spectral": {"loss.spectral_weight": 0.001},
    }
    override(config, changes[name])


def base_config(words: str = "") -> ConfigDict:
    """The config for the words after the colon, such as `paper,tcnn`."""
    preset, variants = parse_words(words, VARIANTS)
    sections = {
        "data": data_config(),
        # The network learns the data at this level, which its initial weights and step
        # sizes suit. Its output is scaled back. 0 leaves the level alone.
        "data_rms": 0.1,
        "model": section(Settings(), without=["sample_rate", "window"]),
        "loss": section(Loss()),
        "optimizer": section(Optimizer()),
        "train": train_config(),
    }
    config = assemble(preset, (), sections, _PRESETS[preset])
    for name in variants:
        apply_variant(config, name)
    return config


def set_epochs(config: ConfigDict, epochs: int, *, sounds: int) -> None:
    """Fits the steps, and the decay if there is one, to so many visits of each sound."""
    steps = math.ceil(epochs * sounds / config.train.batch_size)
    config.train.steps = steps
    config.train.preview_every = max(config.train.preview_every, steps // 2)
    if config.optimizer.decay_steps:
        config.optimizer.decay_steps = steps
