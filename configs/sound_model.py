"""The Sound Model Factory on steady sounds: a GAN, a mesh in its latent space, and then a GRU.

    python -m experiments.sound_model --config=configs/sound_model.py[:preset,variant]

`PAPER` holds every value as the paper has it. A preset changes some, and `quick` is the default.
`--print_config` shows the result. docs/sound-model.md explains the model, and has its scores.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import build_config

PAPER = {
    "system": "sound_model",
    "seed": 0,  # Of the initial weights and the batches.
    "data": {
        "source": "nsynth",  # What --data sets. Empty: the built-in General MIDI notes.
        "families": ("brass", "reed"),  # Empty for all.
        "min_pitch": 64,  # In MIDI. Filters apply only to notes that carry such labels.
        "max_pitch": 76,
        "count": 0,  # Sounds to take; 0 for all.
        "seed": 0,  # Chooses them.
        "labels": "",  # A table of files and labels, if it is not labels.csv in the folder.
        "notes": "",  # A file of names, to take in place of the filters and the count.
        "sample_rate": 16_000,
        "split": "train",  # Of NSynth.
        "download": False,  # What --download sets.
        "memory_mb": 8192,  # The most audio that is held.
        "credit": "",  # Stored in the model, in place of the source's own.
    },
    "split": {
        "validation": 0.1,  # This share and the next are never trained on.
        "test": 0.0,
        "by_recording": True,  # The pieces of a recording, or an instrument's notes, stay together.
    },
    "pitched": True,  # `y` is the pitch, where that of every sound is known.
    "gan": {  # Progressively grown in five stages, on spectrograms.
        "generator": "progressive_generator",
        "critic": "progressive_critic",
        "latent_size": 128,
        "channels": (128, 64, 64, 64, 32),  # At each stage.
        "frames": 128,  # Of a spectrogram at the last stage.
        # The rest are our additions.
        "standardize": False,  # The networks see spectrograms at about unit scale.
        "comb": False,  # Each stage sees where the pitch's harmonics lie.
        "grain": False,  # It gives a steady spectrum and each bin's noisiness; noise does the rest.
        "event_width": 0,  # Of a second generator, of a texture's events over seconds; 0 for none.
        "event_critic": "temporal",  # That one's `nn.ProjectionCritic`.
    },
    "optimizer": {"name": "adam"},  # Of the GAN and the GRU: any of Optax's, or a registered one.
    "gan_training": {  # Wasserstein with a gradient penalty.
        "steps": (200_000, 200_000, 200_000, 300_000, 300_000),  # At each stage.
        "batch_sizes": (12, 12, 12, 8, 8),
        "fade_steps": 96_000,  # In which a stage's new layers fade in; at most half of it.
        "learning_rate": 8e-4,
        "final_share": 1.0,  # Of that rate, reached along a cosine by the end of the last stage.
        "averaging": 0.999,  # The decay of a moving average of the weights, which is what is kept.
        "penalty_weight": 10.0,
        "drift_weight": 0.001,  # Keeps the critic's scores near 0.
        "pitch_weight": 10.0,  # Of its pitch classifier, against the other terms' sum over a batch.
        "anchor_weight": 0.0,  # Each source has a fixed z, at which its spectra must come out.
        "anchor_blends": 0.0,  # The share of those that lie between two sources, in z and spectrum.
        "event_steps": 1,  # Of the generator of events.
    },
    "candidates": 100,  # Latents that candidates.html offers as corners.
    "corners": "",  # Their numbers or recordings, with commas between. Empty: those far apart.
    "mesh": {  # Smoothed, so that equal moves on the pad change the sound equally.
        "size": 21,  # Nodes along each side.
        "iterations": 101,
        "rate": 0.2,  # The share of the way to its neighbours' weighted mean that a node goes.
        "power": 1.0,  # A neighbour pulls by its distance to this power. Higher evens out more.
        "constrain_edges": False,  # Nodes on an edge stay on it. With pitches they always do.
        "seconds": 1.024,  # Of each node's sound.
    },
    "model": {  # The GRU, which gives one sample at a time and is the instrument.
        "network": "sample_gru",
        "width": 256,
        "layers": 3,
        "head": "softmax",  # Over μ-law codes; "logistic", a centre and a scale; or "mixture".
        "taps": 1,  # How many of its last samples are its input.
        "harmonics": 0,  # Of an oscillator at the pitch, as further input.
        "temperature": 1.0,  # Of sampling.
        "rounded": True,  # Otherwise a logistic draw sounds as it is, and is fed back as a code.
        # Or 32. A CPU reads every weight for each sample, and at 8 bits 3 × 256 fit its cache.
        "weight_bits": 8,  # When it plays. It trains and is stored at 32.
    },
    "gru_training": {  # Teacher forcing.
        "samples": 256,  # In a sequence.
        "learning_rate": 5e-4,
        "final_share": 1.0,  # Of that rate, reached along a cosine after `decay_steps`.
        "decay_steps": 1,
        "clip_norm": 0.0,  # Of the gradient; 0 for none.
        "carry": 0.0,  # The share of sequences that start from the last batch's state, not from 0.
        "input_noise": 0.0,  # On its input samples, as a share of their RMS.
    },
    # These replace the values of the same name where the GRU has an oscillator.
    "with_oscillator": {"taps": 1, "input_noise": 0.0, "temperature": 1.0},
    "without_oscillator": {  # With pitches and no oscillator.
        "aligned": False,  # The mesh's sounds have an oscillator's phases, and the next four hold.
        "head": "logistic",
        "taps": 16,
        "input_noise": 0.4,
        "temperature": 0.03,
    },
    "train": {  # Of the GRU.
        "steps": 100_000,
        "batch_size": 128,
        "precision": "auto",  # Of products' factors: "float32", "bfloat16", or the device's best.
        "log_every": 10,  # Steps between rows of metrics.jsonl.
        "preview_every": 5000,  # Steps between audio previews.
        "checkpoint_seconds": 600.0,
    },
    "endpoint_baseline": False,  # Trains a second GRU on the corners alone, for the report.
    "judge": {  # A classifier that is trained for the report.
        "kind": "resnet18",  # Or "small", which needs no download.
        "steps": 300,
        "weights": "timm/resnet18.a1_in1k",  # A name on the Hugging Face hub, or a path.
    },
}

# Small networks with our additions, which learn in minutes.
LAPTOP = {
    "data.source": "",
    "data.memory_mb": 2048,
    "data.families": ("brass", "flute", "reed"),
    "gan.latent_size": 16,
    "gan.channels": (32, 32, 16, 16, 8),
    "gan.frames": 4,
    "gan.standardize": True,
    "gan.comb": True,
    "gan.grain": True,
    "gan.event_width": 32,
    "gan_training.batch_sizes": (8,) * 5,
    "gan_training.fade_steps": 100,
    "gan_training.learning_rate": 0.02,
    "gan_training.final_share": 0.05,
    "gan_training.averaging": 0.99,
    "gan_training.pitch_weight": 0.0,
    "gan_training.anchor_weight": 3.0,
    "gan_training.anchor_blends": 0.5,
    "mesh.constrain_edges": True,
    "mesh.power": 6.0,
    "mesh.rate": 0.15,
    "mesh.iterations": 250,
    "model.width": 96,
    "model.layers": 1,
    "model.head": "mixture",
    "model.rounded": False,
    "model.weight_bits": 32,
    "model.taps": 64,
    "model.harmonics": 24,
    "gru_training.samples": 128,
    "gru_training.learning_rate": 6e-3,
    "gru_training.final_share": 0.01,
    "gru_training.clip_norm": 1.0,
    "gru_training.carry": 0.98,
    "with_oscillator.taps": 16,
    "without_oscillator.aligned": True,
    "train.batch_size": 32,
    "train.log_every": 50,
    "train.preview_every": 2000,
    "train.checkpoint_seconds": 60.0,
}
PRESETS = {
    "paper": {},
    "quick": LAPTOP
    | {
        "data.count": 120,
        "gan_training.steps": (0, 0, 0, 150, 600),
        "gan_training.event_steps": 600,
        "mesh.size": 11,
        "mesh.iterations": 50,
        "gru_training.decay_steps": 1500,
        "train.steps": 1500,
        "judge.kind": "small",
        "judge.steps": 200,
    },
    "cpu": LAPTOP
    | {
        "gan_training.steps": (300, 300, 400, 800, 4000),
        "gan_training.event_steps": 4500,
        "mesh.seconds": 4.0,
        "gru_training.decay_steps": 16_000,
        "train.steps": 16_000,
    },
    "accelerator": LAPTOP
    | {
        "gan_training.steps": (500, 500, 800, 1600, 10_000),
        "gan_training.event_steps": 10_000,
        "mesh.seconds": 4.0,
        "gru_training.decay_steps": 24_000,
        "train.steps": 24_000,
        "train.batch_size": 128,
    },
    # Tiny networks, for the test suite.
    "test": LAPTOP
    | {
        "data.count": 16,
        "gan.channels": (8,) * 5,
        "gan.frames": 2,
        "gan_training.steps": (0, 0, 0, 0, 80),
        "gan.event_width": 8,
        "gan_training.event_steps": 10,
        "gan_training.batch_sizes": (4,) * 5,
        "candidates": 8,
        "mesh.size": 3,
        "mesh.iterations": 3,
        "mesh.seconds": 0.2,
        "model.width": 32,
        "gru_training.samples": 32,
        "judge.steps": 10,
        "train.log_every": 10,
        "judge.kind": "small",
        "gru_training.decay_steps": 200,
        "train.steps": 200,
    },
}
# Both axes are timbre. Each recording has an anchor, and so they need the paper's larger latent.
VARIANTS = {"texture": {"pitched": False, "gan.latent_size": 128}}


def get_config(words: str = "") -> ConfigDict:
    return build_config(words, PAPER, PRESETS, VARIANTS, schedule=["gru_training.decay_steps"])
