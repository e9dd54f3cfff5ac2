"""ICGAN's presets and variants."""

from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.recordings import hits_config
from neurosynth_jax.datasets.split import split_config
from neurosynth_jax.evaluation.tuning import judge_config
from neurosynth_jax.systems.icgan.examples import Examples
from neurosynth_jax.systems.icgan.objective import Objective
from neurosynth_jax.systems.icgan.settings import Settings
from neurosynth_jax.systems.icgan.update import Optimizer
from neurosynth_jax.training.configs import assemble, parse_words, section
from neurosynth_jax.training.loop import train_config


def _steps(count: int) -> dict[str, int]:
    return {"train.steps": count, "optimizer.decay_steps": count}


_LAPTOP = {
    "model.window": 0,
    "model.hop": 0,
    "model.frames": 64,
    "model.latent_size": 32,
    "model.width": 128,
    "model.layers": 1,
    "model.encoder_width": 8,
    "model.level_gain": True,
    "model.grain": True,
    "model.frame_noise": 8,
    "examples.from_start": 0.6,
    "examples.chain": True,
    "examples.detune": 1.0,
    "examples.jitter_db": 8.0,
    "loss.critic": "temporal",
    "loss.critic_width": 96,
    "loss.divergence_weight": 8.0,
    "loss.spread": 0.2,
    "loss.reconstruction_weight": 0.7,
    "loss.class_weight": 4.0,
    "optimizer.learning_rate": 2e-3,
    "optimizer.b1": 0.0,
    "optimizer.final_share": 0.1,
    "optimizer.b2": 0.99,
    "optimizer.averaging": 0.995,
    "train.batch_size": 16,
    "train.preview_every": 2000,
    "train.log_every": 50,
}
_SMALL_JUDGE = {"judge.kind": "small", "judge.steps": 500, "evaluation.pairs": 8}
_PRESETS: dict[str, dict[str, Any]] = {
    "test": _LAPTOP
    | _SMALL_JUDGE
    | _steps(150)
    | {
        "data.count": 32,
        "model.frames": 32,
        "model.width": 32,
        "model.griffin_lim": 2,
        "loss.critic_width": 16,
        "judge.steps": 30,
        "evaluation.pairs": 2,
        "evaluation.points": 11,
        "train.log_every": 10,
    },
    "quick": _LAPTOP | _SMALL_JUDGE | _steps(3000),
    "cpu": _LAPTOP | _steps(15_000) | {"model.layers": 2, "loss.critic_width": 128},
    "paper": {
        "data.memory_mb": 8192,
        "train.batch_size": 64,
        "train.steps": 300_000,
        "train.preview_every": 5000,
        "train.checkpoint_seconds": 600.0,
    },
}
_WITHOUT_ENVELOPE = {"model.envelope": False, "model.level_gain": False}
_VARIANTS: dict[str, dict[str, Any]] = {
    "no_envelope": _WITHOUT_ENVELOPE | {"examples.from_start": 1.0, "examples.chain": False},
    "cgan": {"model.kind": "cgan", "loss.blend_weight": 0.0},
    "lts": _WITHOUT_ENVELOPE
    | {"model.kind": "lts", "model.grain": False, "loss.divergence_weight": 5e-5},
}


def base_config(words: str = "") -> ConfigDict:
    """The config for the words after the colon, such as `cpu,cgan`."""
    preset, chosen = parse_words(words, _VARIANTS, exclusive=_VARIANTS)
    sections = {
        "data": hits_config(),
        "split": split_config(),
        "examples": section(Examples()),
        # `window` and `hop` may be 0, to suit the rate.
        "model": section(Settings(), without=["sample_rate", "classes", "gesture_frames"]),
        "loss": section(Objective()),
        "optimizer": section(Optimizer()),
        "train": train_config(),
        "judge": judge_config(),
        "evaluation": {"pairs": 12, "points": 100},  # Of classes, and along each path.
    }
    return assemble(preset, chosen, sections, _PRESETS[preset], *(_VARIANTS[x] for x in chosen))
