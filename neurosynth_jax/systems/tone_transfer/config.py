"""Tone Transfer's presets."""

from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.recordings import recordings_config
from neurosynth_jax.systems.tone_transfer.settings import Settings
from neurosynth_jax.systems.tone_transfer.update import Optimizer
from neurosynth_jax.training.configs import assemble, parse_words, section
from neurosynth_jax.training.loop import train_config

_VARIANTS = {"causal": {"model.causal": True}, "noncausal": {"model.causal": False}}
_LAPTOP = {
    "model.causal": True,
    "model.exact_level": True,
    "model.reverb_seconds": 1.0,
    "model.reverb_frames": 125,
    "examples.seconds": 2.0,
    "examples.pieces": 4,
    "optimizer.learning_rate": 1e-3,
    "optimizer.room_rate": 3e-3,
    "optimizer.averaging": 0.99,
    "train.batch_size": 2,
    "train.review_every": 50,
    "train.preview_every": 250,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "test": _LAPTOP
    | {
        "data.phrases": 2,
        "model.stacks": 1,
        "model.layers": 2,
        "model.channels": 16,
        "model.reverb_seconds": 0.1,
        "model.reverb_frames": 25,
        "examples.seconds": 0.5,
        "examples.pieces": 2,
        "optimizer.learning_rate": 1e-2,
        "train.steps": 100,
        "train.patience": 100,
        "train.preview_every": 100,
    },
    "quick": _LAPTOP | {"data.phrases": 12, "train.steps": 800, "train.patience": 300},
    "cpu": _LAPTOP | {"data.phrases": 48, "train.steps": 4000, "train.patience": 500},
    "paper": {
        "data.phrases": 0,
        "train.batch_size": 128,
        "train.steps": 40_000,
        "train.preview_every": 1000,
        "train.checkpoint_seconds": 300.0,
    },
}


def base_config(words: str = "") -> ConfigDict:
    """The config for the words after the colon, such as `paper,causal`."""
    preset, chosen = parse_words(words, _VARIANTS, exclusive=_VARIANTS)
    train = train_config()
    train.review_every = 500  # Steps between looks at the held-out audio.
    train.patience = 5000  # Steps without a better look before it stops; 0 for never.
    sections = {
        "data": recordings_config(),
        "examples": {"seconds": 4.0, "pieces": 1, "held_out_share": 0.1},
        # A `hop` of 0 is 4 ms at any sample rate.
        "model": section(Settings(), without=["sample_rate"]) | {"hop": 0},
        "optimizer": section(Optimizer()),
        "train": train,
    }
    return assemble(preset, chosen, sections, _PRESETS[preset], *(_VARIANTS[x] for x in chosen))
