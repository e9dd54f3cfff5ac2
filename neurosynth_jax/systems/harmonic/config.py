"""Harmonic PCINR's presets."""

from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import data_config
from neurosynth_jax.systems.harmonic.settings import NOTE_SECONDS, Settings
from neurosynth_jax.systems.harmonic.update import Optimizer
from neurosynth_jax.training.configs import assemble, parse_words, section
from neurosynth_jax.training.loop import train_config


def _schedule(*, notes: int, steps: int, batch_size: int, inverted: int) -> dict[str, Any]:
    return {
        "data.count": notes,
        "inverted": inverted,
        "train.batch_size": batch_size,
        "train.steps": steps,
        "train.log_every": max(steps // 400, 10),
        "train.preview_every": max(steps // 5, 1),
        "optimizer.decay_steps": steps,
    }


_PRESETS: dict[str, dict[str, Any]] = {
    "test": _schedule(notes=6, steps=200, batch_size=4, inverted=0)
    | {"model.layers": 2, "model.width": 32, "optimizer.learning_rate": 5e-3},
    "quick": _schedule(notes=300, steps=3000, batch_size=32, inverted=8),
    "cpu": _schedule(notes=4000, steps=10_000, batch_size=32, inverted=16),
    # The model is ours and has no paper. This is the run at NSynth's scale.
    "paper": _schedule(notes=50_000, steps=200_000, batch_size=256, inverted=64)
    | {"data.source": "nsynth", "train.checkpoint_seconds": 300.0},
}


def base_config(words: str = "") -> ConfigDict:
    """The config for the word after the colon."""
    preset, _ = parse_words(words)
    sections = {
        "data": data_config(),
        # Notes of one instrument share a latent. Without this, each is its own instrument.
        "share_latents": True,
        "inverted": 0,  # Notes that the report also shows as found by `encode`.
        "model": section(Settings(), without=["sample_rate"]),
        "optimizer": section(Optimizer()),
        "train": train_config(),
    }
    notes = {"data.seconds": NOTE_SECONDS, "data.min_pitch": 24, "data.max_pitch": 100}
    return assemble(preset, (), sections, notes, _PRESETS[preset])
