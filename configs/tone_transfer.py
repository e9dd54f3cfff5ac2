"""Tone Transfer on recordings of one solo instrument.

    python -m experiments.tone_transfer --config=configs/tone_transfer.py[:preset,variant]

`PAPER` holds every value as the paper has it. A preset changes some, and `quick` is the default.
`--print_config` shows the result. docs/tone-transfer.md explains the model, and has its scores.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import build_config

PAPER = {
    "system": "tone_transfer",
    "seed": 0,  # Of the initial weights and the batches.
    "data": {
        "source": "",  # What --data sets. Empty: built-in phrases.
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
        "memory_mb": 2048,  # The most audio that is held.
        "credit": "",  # Stored in the model, in place of the source's own.
        "program": 40,  # A SoundFont's instrument. In General MIDI this is the violin.
        "phrases": 0,  # How many a SoundFont plays. With 0, --data is needed.
    },
    "examples": {
        "seconds": 4.0,  # Of each training example.
        "pieces": 1,  # Random stretches that are joined into one.
        "held_out_share": 0.1,  # Of the notes, for choosing the step and for the report.
    },
    "model": {
        "hop": 0,  # Samples in a frame. 0 is 4 ms at any sample rate.
        "tracker": "swift-f0",  # Of pitch; or "yin", "crepe" or "crepe-tiny".
        "decoder": "dilated_stack",  # `nn.DilatedStack`.
        "causal": False,  # A causal decoder can stream.
        "stacks": 2,  # Of the decoder.
        "layers": 8,  # In each stack, with dilations 1, 2, 4, …
        "channels": 128,
        "harmonics": 60,  # Of the harmonic synthesiser.
        "noise_bands": 65,  # Of the filtered noise.
        "exact_level": False,  # The output has the loudness asked for; the decoder only divides it.
        # With any, the decoder gives an envelope over frequency in place of each harmonic's level,
        # the noise bands follow the ear, and MIDI plays with the recordings' articulation.
        "envelope_bands": 0,
        "resonances": 2,  # Points of the fixed filter that goes with that envelope.
        "reverb_seconds": 3.0,  # Of the learned room; 0 for none.
        "reverb_frames": 1000,  # Its resolution in time.
        "reverb_bands": 16,  # And in frequency.
    },
    "loss": {"reconstruction": "ddsp_distance"},  # `losses.multi_scale_spectral`.
    "objective": {
        # Deviations of the offsets that the decoder sees, so that its timbre changes smoothly.
        "pitch_jitter": 0.0,  # In semitones.
        "loudness_jitter_db": 0.0,
        "band_weight": 0.0,  # Of the divergence of the power in half octaves.
        "smoothness": 0.0,  # The weight of the squared steps in the fixed filter's ln gains.
        "restore_dynamics": False,  # Of single notes that were brought to one level.
    },
    "optimizer": {
        "name": "adam",  # Any of Optax's, or a registered one.
        "learning_rate": 3e-4,
        "room_rate": 3e-4,  # The learning rate of the reverb.
        "filter_rate": 0.0,  # And of the fixed filters.
        "decay": 0.98,  # Of all rates, in every 10,000 steps.
        "decay_steps": 0,  # If not 0, they follow a warm-up and a cosine of this length instead.
        "clip_norm": 3.0,  # Of the gradient.
        "averaging": 0.0,  # The decay of a moving average of the weights, which is what is kept.
    },
    "train": {
        "steps": 40_000,
        "batch_size": 128,
        "review_every": 500,  # Steps between measurements of the held-out loss.
        "patience": 5000,  # Steps without a lower one before the run stops; 0 for never.
        "precision": "auto",  # Of products' factors: "float32", "bfloat16", or the device's best.
        "log_every": 10,  # Steps between rows of metrics.jsonl.
        "preview_every": 1000,  # Steps between audio previews.
        "checkpoint_seconds": 300.0,
    },
}

LAPTOP = {
    "model.causal": True,
    "model.exact_level": True,
    "model.reverb_seconds": 1.0,
    "model.reverb_frames": 125,
    "examples.seconds": 2.0,
    "examples.pieces": 4,  # Or the decoder would learn a short recording's melody by heart.
    "optimizer.learning_rate": 1e-3,
    "optimizer.room_rate": 3e-3,
    "optimizer.averaging": 0.99,
    "train.batch_size": 2,
    "train.review_every": 50,
    "train.preview_every": 250,
    "train.checkpoint_seconds": 60.0,
}
PRESETS = {
    "paper": {},
    "quick": LAPTOP | {"data.phrases": 12, "train.steps": 800, "train.patience": 300},
    "cpu": LAPTOP | {"data.phrases": 48, "train.steps": 4000, "train.patience": 500},
    "accelerator": LAPTOP
    | {
        "data.phrases": 96,
        "train.steps": 12_000,
        "train.batch_size": 16,
        "train.patience": 1500,
        "train.preview_every": 2000,
    },
    # A tiny network, for the test suite.
    "test": LAPTOP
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
}
FULL_BAND = {
    "data.sample_rate": 48_000,
    "model.hop": 256,
    "model.causal": True,
    "model.exact_level": True,
    "model.stacks": 1,
    "model.layers": 5,
    "model.channels": 48,
    "model.harmonics": 384,  # A cello's low C has 367 under Nyquist.
    "model.envelope_bands": 32,
    "model.resonances": 384,
    "model.noise_bands": 32,
    "model.reverb_seconds": 0.0,
    "examples.seconds": 0.34,
    "examples.pieces": 1,
    "objective.pitch_jitter": 2.0,
    "objective.loudness_jitter_db": 1.5,
    "objective.band_weight": 3.0,
    "objective.smoothness": 0.01,
    "objective.restore_dynamics": True,
    "optimizer.learning_rate": 3e-3,
    "optimizer.filter_rate": 3e-2,
    "train.batch_size": 4,
    "train.review_every": 250,
    "train.patience": 0,
}
FULL_BAND_STEPS = {"test": 50, "quick": 800, "cpu": 1500, "accelerator": 12_000, "paper": 40_000}


def full_band(config: ConfigDict) -> dict[str, object]:
    steps = FULL_BAND_STEPS[config.preset]
    tiny = {"model.layers": 2, "model.channels": 16} if config.preset == "test" else {}
    return FULL_BAND | tiny | {"train.steps": steps, "optimizer.decay_steps": steps}


CAUSALITY = {"causal": {"model.causal": True}, "noncausal": {"model.causal": False}}
VARIANTS = {"full_band": full_band, **CAUSALITY}


def get_config(words: str = "") -> ConfigDict:
    schedule = ["optimizer.decay_steps"]
    return build_config(words, PAPER, PRESETS, VARIANTS, exclusive=[CAUSALITY], schedule=schedule)
