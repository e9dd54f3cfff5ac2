"""Fader-RAVE's presets and variants."""

from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.recordings import hits_config
from neurosynth_jax.datasets.split import split_config
from neurosynth_jax.systems.fader_rave.examples import Examples
from neurosynth_jax.systems.fader_rave.objective import Objective
from neurosynth_jax.systems.fader_rave.settings import Settings
from neurosynth_jax.systems.fader_rave.update import Optimizer
from neurosynth_jax.training.configs import assemble, parse_words, section
from neurosynth_jax.training.loop import train_config

_LAPTOP = {
    "model.bands": 0,
    "model.window": 0,
    "model.ratios": (4, 4, 2),
    "model.channels": 24,
    "model.latent_size": 16,
    "model.noise_ratios": (4, 2),
    "model.noise_bands": 9,
    "model.noise_offset": -1.0,
    "model.prior_channels": 64,
    "model.causal": True,
    "model.log_attributes": True,
    "model.level_gain": True,
    "model.shortcut": True,
    "model.equalizer": True,
    "discriminators.latent_width": 32,
    "discriminators.audio_width": 2,
    "examples.frames": 24,
    "examples.gain_db": 6.0,
    "loss.sizes": (2048, 512, 128),
    "loss.band_sizes": (),
    "loss.floor": 3e-5,
    "loss.bass_emphasis": 0.7,
    "loss.loudness_weight": 0.0,
    "loss.waveform_weight": 5.0,
    "loss.beta": 0.001,
    "loss.beta_warmup": (0, 200),
    "loss.fader_weight": 0.05,
    "loss.fader_warmup": (100, 400),
    "loss.confusion": "uniform",
    "loss.swap_weight": 15.0,
    "loss.swap_warmup": (50, 300),
    "loss.adversarial_weight": 0.1,
    "loss.feature_weight": 1.0,
    "loss.early_noise": True,
    "optimizer.learning_rate": 3e-3,
    "optimizer.final_rate": 2e-4,
    "optimizer.b1": 0.85,
    "optimizer.b2": 0.98,
    "optimizer.clip_norm": 5.0,
    "optimizer.fader_rate": 2e-3,
    "optimizer.discriminator_rate": 5e-4,
    "optimizer.averaging": 0.98,
    "train.batch_size": 4,
    "train.preview_every": 500,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "test": _LAPTOP
    | {
        "data.count": 24,
        "model.attributes": ("loudness", "centroid"),
        "model.ratios": (8, 4),
        "model.channels": 8,
        "model.latent_size": 4,
        "model.noise_ratios": (8,),
        "model.prior_channels": 8,
        "discriminators.latent_width": 8,
        "discriminators.audio_width": 1,
        "discriminators.audio_scales": 1,
        "examples.frames": 12,
        "loss.sizes": (256,),
        "loss.swap_warmup": (0, 10),
        "train.representation_steps": 60,
        "train.steps": 70,
    },
    "quick": _LAPTOP | {"train.representation_steps": 780, "train.steps": 800},
    "cpu": _LAPTOP
    | {"data.sample_rate": 48_000, "train.representation_steps": 11_600, "train.steps": 12_000},
    "paper": {
        "data.source": "nsynth",
        "data.families": ("string",),
        "data.memory_mb": 8192,
        "train.batch_size": 8,
        "train.representation_steps": 1_000_000,
        "train.steps": 2_000_000,
        "train.preview_every": 10_000,
        "train.checkpoint_seconds": 600.0,
    },
}
_AS_PUBLISHED = {
    "model.log_attributes": False,
    "model.level_gain": False,
    "model.shortcut": False,
    "model.equalizer": False,
    "loss.waveform_weight": 0.0,
    "loss.confusion": "opposite",
    "loss.swap_weight": 0.0,
}
_MODELS: dict[str, dict[str, Any]] = {
    "rave": _AS_PUBLISHED | {"model.attributes": (), "loss.fader_weight": 0.0},
    "conditional": _AS_PUBLISHED | {"loss.fader_weight": 0.0},
    "fader": _AS_PUBLISHED,
}
_TIMINGS = {"causal": {"model.causal": True}, "noncausal": {"model.causal": False}}


def base_config(words: str = "") -> ConfigDict:
    """The config for the words after the colon, such as `cpu,conditional`."""
    variants = _MODELS | _TIMINGS
    parse_words(words, variants, exclusive=_TIMINGS)
    preset, chosen = parse_words(words, variants, exclusive=_MODELS)
    train = train_config()
    train.representation_steps = 0  # The first stage. The rest of `steps` is the second.
    sections = {
        "data": hits_config(),
        "split": split_config(),
        "examples": section(Examples()),
        # `bands` and `window` may be 0, to suit the rate.
        "model": section(Settings(), without=["sample_rate"]),
        "discriminators": {"latent_width": 128, "audio_width": 16, "audio_scales": 3},
        "loss": section(Objective()),
        "optimizer": section(Optimizer()),
        "train": train,
    }
    return assemble(preset, chosen, sections, _PRESETS[preset], *(variants[x] for x in chosen))
