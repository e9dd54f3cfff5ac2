"""The main job: PCINR on the paper's Diverse set of keyboard, mallet and guitar notes.

    python -m experiments.pcinr --config=configs/diverse.py[:preset,variant]

A sine network learns the first second of each note, with one latent for each. `PAPER` holds every
value as the paper has it. A preset changes some, and `quick` is the default; variants change more.
`--print_config` shows the result, and docs/pcinr.md has times and scores. A network, loss or
optimiser of your own takes a few lines: see docs/swapping-parts.md.

The variant `framed` is our own model, which inverts sounds that it never saw. `FRAMED`, at the end,
holds its values.
"""

from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.io.process import cpu_multiplies_bfloat16, will_run_on_cpu
from neurosynth_jax.training.configs import build_config

PAPER: dict[str, Any] = {
    "system": "pcinr",
    "seed": 0,  # Of the initial weights, the batches and the sampled points.
    "data": {
        "source": "nsynth",  # What --data sets. Empty: the built-in General MIDI notes.
        "families": ("keyboard", "mallet", "guitar"),  # Empty for all.
        "min_pitch": 24,  # In MIDI. Filters apply only to notes that carry such labels.
        "max_pitch": 84,
        "count": 1024,  # Sounds to take; 0 for all.
        "seed": 0,  # Chooses them.
        "labels": "",  # A table of files and labels, if it is not labels.csv in the folder.
        "notes": "",  # A file of names, to take in place of the filters and the count.
        "sample_rate": 16_000,
        "seconds": 1.0,  # Taken from the start of each sound.
        "split": "train",  # Of NSynth.
        "download": False,  # What --download sets.
        "memory_mb": 2048,  # More audio than this streams from disk.
        "credit": "",  # Stored in the model, in place of the source's own.
    },
    "data_rms": 0.0,  # The level at which the network learns the data; 0 leaves it alone.
    "unseen_notes": 4,  # Built-in notes that the report inverts.
    "model": {
        "architecture": "pcinr",  # `nn.FilmSiren`; or "parallel", "mfn", "tcnn" or your own.
        "layers": 8,  # Sine layers.
        "width": 256,  # Units in each.
        "first_omega": 1760.0,  # ω₀ of the first layer. The authors use 615 for speech.
        "hidden_omega": 245.0,  # ω₀ of the others; 200 for speech.
        "latent_size": 256,  # Numbers that describe one sound.
        "mapping_layers": 3,  # Of the network from a latent to the FiLM.
        "mapping_width": 256,
        "branches": 4,  # Of the parallel architecture.
        "autoencoder": False,  # Latents come from an encoder, not from a table.
    },
    "loss": {
        "reconstruction": "pcinr_error",  # The squared error of the points and of their derivative.
        "points": 2000,  # Samples of each sound that a step compares.
        # "finite" takes differences of neighbouring points, as the authors' code does. "analytic"
        # is the paper's: the network's slope per sample against the target's forward difference.
        "derivative": "finite",
        "derivative_weight": 1.0,
        "spectral_weight": 0.0,  # Of a multi-scale spectral loss.
        "spectral_points": 1024,  # A spectrum needs neighbours, so it gets an excerpt of its own.
        "excess_weight": 0.0,  # Of a penalty on log magnitudes above the target's, against hiss.
        "excess_points": 128,  # Its excerpt.
        "weight_decay": 0.0,  # The paper's λ, in λ/2·‖W‖².
    },
    "optimizer": {
        "name": "adabelief",  # Any of Optax's, or a registered one.
        "learning_rate": 1e-5,  # Of the networks.
        "latent_rate": 0.3,  # Of plain gradient descent on the latents.
        "latent_spread": 1e-3,  # The latents' standard deviation at the start.
        "plateau_epochs": 100,  # Without progress, after which the rate falls by 5%; 0 for never.
        "decay_steps": 0,  # Of a warm-up and a cosine decay; 0 for none.
    },
    "train": {
        "steps": 40_000,  # 5,000 epochs.
        "batch_size": 128,  # Sounds in a step.
        "precision": "auto",  # Of products' factors: "float32", "bfloat16", or the device's best.
        "log_every": 10,  # Steps between rows of metrics.jsonl.
        "preview_every": 1000,  # Steps between audio previews.
        "checkpoint_seconds": 300.0,
    },
}

# For the same arithmetic, a few points of many sounds learn far faster than many points of a few.
LAPTOP = {
    "data.source": "",
    "data_rms": 0.1,  # The initial weights and the rates suit this level.
    "loss.points": 250,
    "loss.derivative_weight": 0.1,  # Points so far apart say little about the derivative.
    "optimizer.learning_rate": 2e-5,
    "optimizer.latent_rate": 1.0,
    "optimizer.latent_spread": 0.2,  # Spares the hundreds of steps in which all sounds are one.
    "optimizer.plateau_epochs": 0,
    "train.batch_size": 8,
    "train.checkpoint_seconds": 60.0,
}
QUICK_STEPS = 2200 if will_run_on_cpu() and not cpu_multiplies_bfloat16() else 6600
PRESETS = {
    "paper": {},
    # The paper's network on 16 notes, in under 5 minutes on two cores.
    "quick": LAPTOP
    | {
        "data.count": 16,
        "optimizer.decay_steps": QUICK_STEPS,
        "train.steps": QUICK_STEPS,
        "train.preview_every": QUICK_STEPS // 4,
    },
    "cpu": LAPTOP | {"data.count": 64, "optimizer.decay_steps": 10_000, "train.steps": 10_000},
    "accelerator": LAPTOP
    | {
        "data.count": 512,
        "optimizer.decay_steps": 60_000,
        "train.steps": 60_000,
        "train.batch_size": 64,
    },
    # A tiny network that learns little, for the test suite.
    "test": LAPTOP
    | {
        "data.count": 4,
        "model.layers": 3,
        "model.width": 32,
        "model.latent_size": 16,
        "model.mapping_width": 32,
        "optimizer.decay_steps": 60,
        "train.steps": 60,
        "train.batch_size": 4,
        "train.preview_every": 30,
    },
}


def tcnn(config: ConfigDict) -> dict[str, Any]:
    """The paper's convolutional baseline, `nn.ConvDecoder`."""
    optimizer = config.optimizer
    return {
        "model.architecture": "tcnn",
        "model.layers": 5,
        "model.width": config.model.width // 2,
        "loss.points": 10**8,  # It computes every sample anyway.
        "optimizer.learning_rate": (10 if config.preset == "paper" else 25)
        * optimizer.learning_rate,
        # From larger latents it starts too loud, and then its ReLUs die.
        "optimizer.latent_spread": min(optimizer.latent_spread, 0.02),
        # The loss is a sum over the points, of which it has more.
        "optimizer.latent_rate": optimizer.latent_rate * min(config.loss.points, 16_000) / 16_000,
    }


# A function gets the preset's config. The networks match its parameter count at the paper's size.
VARIANTS = {
    "tcnn": tcnn,
    "wide": lambda config: {  # Half as deep.
        "model.layers": (config.model.layers + 1) // 2,
        "model.width": config.model.width * 380 // 256,
    },
    "parallel": lambda config: {  # The sum of four narrow networks.
        "model.architecture": "parallel",
        "model.width": config.model.width * 112 // 256,
    },
    "mfn": {"model.architecture": "mfn"},  # `nn.MultiplicativeFilterNetwork`.
    # Weight regularisation, at the authors' λ for each point.
    "wr": lambda config: {"loss.weight_decay": min(config.loss.points, 16_000) / 2000},
    "autoencoder": {"model.autoencoder": True},
    "adam": {"optimizer.name": "adam"},
    "bfloat16": {"train.precision": "bfloat16"},
    "spectral": {"loss.spectral_weight": 0.001},
    "framed": {},  # See below. It combines with `full_band` alone.
}

FRAMED = {
    "system": "framed",
    "seed": 0,  # Of the initial weights and the crops.
    # As above, but it takes every family, and each sound whole.
    "data": {key: value for key, value in PAPER["data"].items() if key != "seconds"}
    | {"families": (), "min_pitch": 0, "max_pitch": 127, "count": 4096},
    "split": {"validation": 0.1},  # The share of instruments or recordings that is held out.
    "model": {
        "network": "framed_siren",
        "numbers_per_second": 4000,  # The most that the code may take. It sets the first layer.
        "frames": 9,  # In a stretch of 4,000 samples, counting both ends.
        "latent_size": 32,  # For the trained layers, in each stretch.
        "frame_latent_size": 6,  # And in each frame.
        "layers": 2,  # Sine layers in each of the two hidden branches.
        "width": 16,  # Units in each.
        "mapping_layers": 2,  # Of the network from the code to the output layer's gains.
        "mapping_width": 192,
    },
    "loss": {"reconstruction": "framed_distance"},  # Log-spectral distance, and the error's level.
    "optimizer": {
        "name": "adam",
        "learning_rate": 2e-3,
        "decay_steps": 40_000,  # Of a warm-up and a cosine decay.
        "inner_steps": 2,  # Of the inversion that each training step differentiates.
    },
    "train": PAPER["train"] | {"batch_size": 64},  # Crops in a step.
}


def framed_laptop(*, sounds: int, steps: int, batch_size: int = 8) -> dict[str, Any]:
    return {
        "data.source": "",
        "data.count": sounds,
        "optimizer.decay_steps": steps,
        "train.steps": steps,
        "train.batch_size": batch_size,
        "train.preview_every": steps // 4,
        "train.checkpoint_seconds": 60.0,
    }


FRAMED_PRESETS = {
    "paper": {},  # No paper has this model, so it is only the size for an accelerator.
    "quick": framed_laptop(sounds=128, steps=800),
    "cpu": framed_laptop(sounds=1536, steps=6000),
    "accelerator": framed_laptop(sounds=4096, steps=12_000, batch_size=64),
    "test": framed_laptop(sounds=4, steps=24, batch_size=2)
    | {"model.numbers_per_second": 1000, "model.layers": 1, "model.mapping_width": 16},
}


# With `framed`: the model of `sounds_48k`, whose `timbre` is measured and not sought.
FULL_BAND = FRAMED | {
    "data": FRAMED["data"] | {"sample_rate": 48_000},
    "model": {
        "network": "banded_siren",
        "numbers_per_second": 12_000,  # On average over a sound.
        "most_units": 64,  # That a hard stretch can get from easy ones; 0 gives all the same.
        "frames": 9,
        "bands": 40,  # In which the level of what the units miss is stored.
        "layers": 2,  # Sine layers that make overtones.
        "width": 16,
        "mapping_layers": 2,  # Of the network that blends them with noise.
        "mapping_width": 16,
    },
    "loss": {"reconstruction": "auditory_distance"},  # Of levels in the ear's bands.
    "optimizer": {"name": "adam", "learning_rate": 5e-3, "decay_steps": 40_000},
}
FULL_BAND_PRESETS = FRAMED_PRESETS | {
    "test": framed_laptop(sounds=4, steps=24, batch_size=2) | {"model.most_units": 40}
}


def get_config(words: str = "") -> ConfigDict:
    schedule = ["optimizer.decay_steps"]
    if {"framed", "full_band"} <= set(map(str.strip, words.split(","))):
        variants: dict[str, Any] = {"framed": {}, "full_band": {}}
        return build_config(words, FULL_BAND, FULL_BAND_PRESETS, variants, schedule=schedule)
    if "framed" in map(str.strip, words.split(",")):
        return build_config(words, FRAMED, FRAMED_PRESETS, {"framed": {}}, schedule=schedule)
    exclusive = [("tcnn", "wide", "parallel", "mfn")]
    return build_config(words, PAPER, PRESETS, VARIANTS, exclusive=exclusive, schedule=schedule)
