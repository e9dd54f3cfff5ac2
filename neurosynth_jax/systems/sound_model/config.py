"""The Sound Model Factory's presets and variants."""

from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.recordings import hits_config
from neurosynth_jax.datasets.split import split_config
from neurosynth_jax.evaluation.tuning import judge_config
from neurosynth_jax.systems.sound_model.gan import Shape
from neurosynth_jax.systems.sound_model.gan_update import Growth
from neurosynth_jax.systems.sound_model.gru_update import Practice
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training.configs import assemble, parse_words, section
from neurosynth_jax.training.loop import train_config


def _steps(count: int) -> dict[str, int]:
    return {"train.steps": count, "practice.decay_steps": count}


_LAPTOP = {
    "data.families": ("brass", "flute", "reed"),
    "gan.latent_size": 16,
    "gan.channels": (32, 32, 16, 16, 8),
    "gan.frames": 4,
    "gan.standardize": True,
    "gan.comb": True,
    "gan.grain": True,
    "growth.batch_sizes": (8,) * 5,
    "growth.fade_steps": 100,
    "growth.learning_rate": 0.02,
    "growth.final_share": 0.05,
    "growth.averaging": 0.99,
    "growth.pitch_weight": 0.0,
    "growth.anchor_weight": 3.0,
    "mesh.power": 6.0,
    "mesh.rate": 0.15,
    "mesh.iterations": 250,
    "model.width": 96,
    "model.layers": 1,
    "model.head": "logistic",
    "model.rounded": False,
    "model.taps": 24,
    "model.harmonics": 24,
    "practice.samples": 128,
    "practice.learning_rate": 6e-3,
    "practice.final_share": 0.01,
    "practice.clip_norm": 1.0,
    "practice.carry": 0.7,
    "locked.taps": 1,
    "locked.input_noise": 0.5,
    "locked.temperature": 0.03,
    "train.batch_size": 32,
    "train.log_every": 50,
    "train.preview_every": 2000,
}
_SMALL_JUDGE = {"judge.kind": "small", "judge.steps": 200}
_PRESETS: dict[str, dict[str, Any]] = {
    "test": _LAPTOP
    | _SMALL_JUDGE
    | _steps(200)
    | {
        "data.count": 16,
        "gan.channels": (8,) * 5,
        "gan.frames": 2,
        "growth.steps": (0, 0, 0, 0, 80),
        "growth.batch_sizes": (4,) * 5,
        "candidates": 8,
        "mesh.size": 3,
        "mesh.iterations": 3,
        "mesh.seconds": 0.2,
        "model.width": 32,
        "practice.samples": 32,
        "judge.steps": 10,
        "train.log_every": 10,
    },
    "quick": _LAPTOP
    | _SMALL_JUDGE
    | _steps(1500)
    | {
        "data.count": 120,
        "growth.steps": (0, 0, 0, 150, 600),
        "mesh.size": 11,
        "mesh.iterations": 50,
    },
    "cpu": _LAPTOP | _steps(8000) | {"growth.steps": (300, 300, 400, 800, 4000)},
    "paper": {
        "data.source": "nsynth",
        "data.families": ("brass", "reed"),
        "data.memory_mb": 8192,
        "train.batch_size": 128,
        "train.steps": 100_000,
        "train.preview_every": 5000,
        "train.checkpoint_seconds": 600.0,
    },
}
_VARIANTS: dict[str, dict[str, Any]] = {"texture": {"pitched": False}}


def base_config(words: str = "") -> ConfigDict:
    """The config for the words after the colon, such as `cpu,texture`."""
    preset, chosen = parse_words(words, _VARIANTS)
    data, split = hits_config(), split_config()
    data.min_pitch, data.max_pitch, split.test = 64, 76, 0.0
    sections = {
        "data": data,
        "split": split,
        "pitched": True,  # Where every sound's pitch is known.
        "gan": section(Shape(), without=["pitches", "sample_rate"]),
        "growth": section(Growth()),
        "candidates": 100,
        "corners": "",  # Candidates' numbers or recordings, with commas between.
        "mesh": section(Smoothing()),
        "model": section(Settings(), without=["sample_rate", "pitches", "gain"]),
        "practice": section(Practice()),
        # What holds instead where the model hears an oscillator.
        "locked": {"taps": 1, "input_noise": 0.0, "temperature": 1.0},
        "train": train_config(),  # Of the recurrent model.
        "endpoints_too": False,  # Trains a second on the corners alone, for the report.
        "judge": judge_config(),
    }
    return assemble(preset, chosen, sections, _PRESETS[preset], *(_VARIANTS[x] for x in chosen))
