"""ICGAN on a folder with a subfolder for each class of sound.

    python -m experiments.icgan --config=configs/icgan.py[:preset,variant]

`PAPER` holds every value as the paper has it. A preset changes some, and `quick` is the default.
`--print_config` shows the result. docs/icgan.md explains the model, and has its scores.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import build_config

PAPER = {
    "system": "icgan",
    "seed": 0,  # Of the initial weights and the batches.
    "data": {
        "source": "",  # What --data sets. Empty: built-in drum hits, but not for `paper`.
        "families": (),  # Empty for all.
        "min_pitch": 0,  # In MIDI. Filters apply only to notes that carry such labels.
        "max_pitch": 127,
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
        "test": 0.1,
        "by_recording": True,  # The pieces of a recording, or an instrument's notes, stay together.
    },
    "examples": {
        "from_start": 1.0,  # The share that begins where its recording does.
        "chain": False,  # Short sounds follow one another, as in a guide, each with its own z.
        "detune": 0.0,  # Semitones: each recording is also played this much higher and lower.
        "jitter_db": 0.0,  # With `level_gain`, bends the envelope so that it reveals no class.
        "mix": 0.0,  # The share that lies between two classes' sounds, and has a soft label.
    },
    "model": {
        "kind": "icgan",  # Or a baseline: "cgan" or "lts".
        "generator": "icgan_generator",
        "window": 1024,  # Of the mel spectrogram, in samples. 0 suits the sample rate.
        "hop": 160,  # 0 is 10 ms.
        "bands": 64,
        "frames": 400,  # Of an example, which the encoder sees whole.
        "latent_size": 100,  # Of the noise z.
        "width": 512,  # Of the generator's GRU.
        "layers": 3,
        "encoder_width": 16,  # Channels of the encoder-classifier's first layer.
        "envelope": True,  # The generator is guided by a loudness curve.
        "griffin_lim": 8,  # Iterations after PGHI, or in an export in place of it.
        "spread": 0.0,  # Each take draws its conditioning vector around the blend, this widely.
        # The rest are our additions.
        "level_gain": False,  # The networks see spectra over their level, and `loudness` is a gain.
        "grain": False,  # The mel of white noise is laid over the generator's, which can be smooth.
        "frame_noise": 0,  # Random numbers that the generator gets afresh in each frame.
    },
    "loss": {  # Wasserstein, with a gradient penalty.
        "critic": "planar",  # `nn.SpectrogramCritic`; or "temporal", `nn.ProjectionCritic`.
        "critic_width": 32,
        "penalty_weight": 10.0,
        "divergence_weight": 64.0,  # Of the encoder's KL divergence, summed over the paper's batch.
        "spread": 1.0,  # The deviation that the conditioning vector should have around one-hot.
        "reconstruction": "image_distance",  # Of a take's spectrogram from its recording's.
        "reconstruction_weight": 0.0,
        "class_weight": 0.0,  # Of the cross-entropy of a take's class, as the critic classifies it.
        "blend_weight": 0.0,  # The same for blends of two classes.
        "latent_weight": 0.0,  # Of the KL divergence of a z that is inferred for reconstruction.
        "colour_weight": 0.0,  # Of the energy score of mean spectra, under foreign envelopes.
    },
    "optimizer": {
        "name": "adam",  # Any of Optax's, or a registered one.
        "learning_rate": 1e-4,
        "final_share": 1.0,  # Of that rate, reached along a cosine after `decay_steps`.
        "decay_steps": 1,
        "b1": 0.5,
        "b2": 0.999,
        "averaging": 0.0,  # The decay of a moving average of the weights, which is what is kept.
    },
    "train": {
        "steps": 300_000,
        "batch_size": 64,
        "precision": "auto",  # Of products' factors: "float32", "bfloat16", or the device's best.
        "log_every": 10,  # Steps between rows of metrics.jsonl.
        "preview_every": 5000,  # Steps between audio previews.
        "checkpoint_seconds": 600.0,
    },
    "judge": {  # A classifier that is trained for the report.
        "kind": "resnet18",  # Or "small", which needs no download.
        "steps": 300,
        "weights": "timm/resnet18.a1_in1k",  # A name on the Hugging Face hub, or a path.
    },
    "evaluation": {
        "pairs": 12,  # Of classes, between which the report blends.
        "points": 100,  # Along each blend.
    },
}

# A small network with our additions, which learns in minutes.
LAPTOP = {
    "data.memory_mb": 2048,
    "model.window": 0,
    "model.hop": 0,
    "model.frames": 64,
    "model.latent_size": 32,
    "model.width": 128,
    "model.layers": 1,
    "model.encoder_width": 4,
    "model.level_gain": True,
    "model.grain": True,
    "model.frame_noise": 4,
    "examples.from_start": 0.6,
    "examples.chain": True,
    "examples.jitter_db": 8.0,
    "examples.mix": 0.35,
    "loss.critic": "temporal",
    "loss.critic_width": 96,
    "loss.divergence_weight": 32.0,
    "loss.spread": 0.2,
    "loss.reconstruction_weight": 0.7,
    "loss.class_weight": 4.0,
    "loss.latent_weight": 0.1,
    "loss.colour_weight": 6.0,
    "optimizer.learning_rate": 2e-3,
    "optimizer.b1": 0.0,
    "optimizer.final_share": 0.1,
    "optimizer.b2": 0.99,
    "optimizer.averaging": 0.995,
    "train.batch_size": 16,
    "train.preview_every": 2000,
    "train.log_every": 50,
    "train.checkpoint_seconds": 60.0,
}
SMALL_JUDGE = {"judge.kind": "small", "judge.steps": 500, "evaluation.pairs": 8}
PRESETS = {
    "paper": {},
    "quick": LAPTOP | SMALL_JUDGE | {"optimizer.decay_steps": 2000, "train.steps": 2000},
    "cpu": LAPTOP
    | {
        "model.layers": 2,
        "loss.critic_width": 128,
        "optimizer.decay_steps": 12_000,
        "train.steps": 12_000,
    },
    "accelerator": LAPTOP
    | {
        "model.layers": 2,
        "loss.critic_width": 128,
        "optimizer.decay_steps": 30_000,
        "train.steps": 30_000,
        "train.batch_size": 64,
        "train.preview_every": 5000,
    },
    # A tiny network, for the test suite.
    "test": LAPTOP
    | SMALL_JUDGE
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
        "optimizer.decay_steps": 150,
        "train.steps": 150,
    },
}

WITHOUT_ENVELOPE = {"model.envelope": False, "model.level_gain": False}
VARIANTS = {
    # The paper's ICGAN-n.
    "no_envelope": WITHOUT_ENVELOPE | {"examples.from_start": 1.0, "examples.chain": False},
    # A conditional GAN on one-hot labels.
    "cgan": {"model.kind": "cgan", "loss.blend_weight": 0.0, "examples.mix": 0.0},
    # Latent Timbre Synthesis, a variational autoencoder of single frames.
    "lts": WITHOUT_ENVELOPE
    | {
        "model.kind": "lts",
        "model.grain": False,
        "examples.mix": 0.0,
        "loss.divergence_weight": 5e-5,
    },
}


def get_config(words: str = "") -> ConfigDict:
    return build_config(
        words, PAPER, PRESETS, VARIANTS, exclusive=[VARIANTS], schedule=["optimizer.decay_steps"]
    )
