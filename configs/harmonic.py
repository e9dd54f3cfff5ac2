"""The Harmonic PCINR on single notes of many instruments. The model is ours, and has no paper.

    python -m experiments.harmonic --config=configs/harmonic.py[:preset,variant]

`PAPER` holds every value at NSynth's scale. A preset changes some, and `quick` is the default.
`--print_config` shows the result. docs/harmonic.md explains the model, and has its scores.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import build_config

PAPER = {
    "system": "harmonic",
    "seed": 0,  # Of the initial weights and the batches.
    "data": {
        "source": "nsynth",  # What --data sets. Empty: the built-in General MIDI notes.
        "families": (),  # Empty for all.
        "min_pitch": 24,  # In MIDI. Filters apply only to notes that carry such labels.
        "max_pitch": 100,
        "count": 50_000,  # Sounds to take; 0 for all.
        "seed": 0,  # Chooses them.
        "labels": "",  # A table of files and labels, if it is not labels.csv in the folder.
        "notes": "",  # A file of names, to take in place of the filters and the count.
        "sample_rate": 16_000,
        "split": "train",  # Of NSynth.
        "download": False,  # What --download sets.
        "memory_mb": 2048,  # More audio than this streams from disk.
        "credit": "",  # Stored in the model, in place of the source's own.
        "seconds": 4.0,  # Taken from the start of each sound.
    },
    "share_latents": True,  # Between an instrument's notes. Otherwise each is its own instrument.
    "inverted": 64,  # Notes that the report also shows as found by `encode`.
    "model": {
        "network": "harmonic_siren",
        "partials": 64,  # Sines in the series of a stiff string.
        "bands": 24,  # Of the spectral envelope, and of the noise.
        "layers": 4,  # Sine layers, from time and pitch to the levels of both.
        "width": 128,
        "first_omega": 4.0,  # ω₀ of the first layer.
        "shared_size": 20,  # The part of the latent that an instrument's notes share.
        "own_size": 8,  # The part that is each note's own.
        # Details that only inversion finds. Entry j is how many partials have a j-th term in time.
        "level_terms": (28, 16, 8, 4, 3),
        "phase_terms": (4, 2),
        "noise_terms": (8, 4, 3),  # Here, how many terms over frequency.
        "tuned_partials": 22,  # The lowest so many have a tuning of their own.
        "phased_partials": 14,  # And so many a starting phase.
        "modes": 26,  # Decaying sines that lie outside the series of partials.
        "noise_bands": 65,  # Of the noise's filter, at even steps up to Nyquist.
        # Complex terms in time, shared out among the phased partials. With any, notes are inverted
        # by least squares, and a recording teaches nothing above its own bandwidth.
        "modulation_terms": 0,
        "equalizer_bands": 0,  # Gains over frequency, for all that is not fitted to the waveform.
    },
    "loss": {"reconstruction": "level_error"},  # Of the partials' and the noise's levels.
    "optimizer": {
        "name": "adamw",  # Of the network: any of Optax's, or a registered one. Latents have Adam.
        "learning_rate": 1e-3,
        "latent_rate": 1e-2,
        "decay_steps": 200_000,  # Of the warm-up and the cosine decay.
        "weight_decay": 0.3,
        "latent_penalty": 5e-4,  # On the squared length of a latent.
        "latent_noise": 0.25,  # Added in training, so that latents near the learned ones work too.
        "own_dropout": 0.5,  # How often a note lacks its own latent, so the shared one learns more.
    },
    "train": {
        "steps": 200_000,
        "batch_size": 256,  # Notes in a step.
        "precision": "auto",  # Of products' factors: "float32", "bfloat16", or the device's best.
        "log_every": 500,  # Steps between rows of metrics.jsonl.
        "preview_every": 40_000,  # Steps between audio previews.
        "checkpoint_seconds": 300.0,
    },
}

LAPTOP = {
    "data.source": "",
    "train.batch_size": 32,
    "train.log_every": 10,
    "train.checkpoint_seconds": 60.0,
}
PRESETS = {
    "paper": {},
    "quick": LAPTOP
    | {
        "data.count": 300,
        "inverted": 8,
        "optimizer.decay_steps": 3000,
        "train.steps": 3000,
        "train.preview_every": 600,
    },
    "cpu": LAPTOP
    | {
        "data.count": 4000,
        "inverted": 16,
        "optimizer.decay_steps": 10_000,
        "train.steps": 10_000,
        "train.log_every": 25,
        "train.preview_every": 2000,
    },
    "accelerator": LAPTOP
    | {
        "data.count": 4000,
        "inverted": 16,
        "optimizer.decay_steps": 60_000,
        "train.steps": 60_000,
        "train.batch_size": 128,
        "train.log_every": 100,
        "train.preview_every": 12_000,
    },
    # A tiny network, for the test suite.
    "test": LAPTOP
    | {
        "data.count": 6,
        "inverted": 0,
        "model.layers": 2,
        "model.width": 32,
        "optimizer.learning_rate": 5e-3,
        "optimizer.decay_steps": 200,
        "train.steps": 200,
        "train.batch_size": 4,
        "train.preview_every": 40,
    },
}
VARIANTS = {
    "full_band": {
        "data.sample_rate": 48_000,
        "model.partials": 160,
        "model.bands": 36,
        "model.noise_bands": 193,
        "model.level_terms": (20, 4),
        "model.noise_terms": (6, 3),
        "model.phase_terms": (),
        "model.tuned_partials": 20,
        "model.phased_partials": 20,
        "model.modes": 24,
        "model.modulation_terms": 138,
        "model.equalizer_bands": 10,
    }
}


def get_config(words: str = "") -> ConfigDict:
    return build_config(words, PAPER, PRESETS, VARIANTS, schedule=["optimizer.decay_steps"])
