"""Tone Transfer on recordings of one solo instrument.

    python -m experiments.tone_transfer --config=configs/tone_transfer.py[:preset,variant]

`PAPER` holds every value as the paper has it. A preset changes some, and `quick` is the default.
`--print_config` shows the result. docs/tone-transfer.md explains the model, and docs/results.md has
times and scores.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import build_config

PAPER = {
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
        "causal": False,  # A causal decoder can stream.
        "stacks": 2,  # Of the decoder, an `nn.DilatedStack`.
        "layers": 8,  # In each stack, with dilations 1, 2, 4, …
        "channels": 128,
        "harmonics": 60,  # Of the harmonic synthesiser.
        "noise_bands": 65,  # Of the filtered noise.
        "exact_level": False,  # The output has the loudness asked for; the decoder only divides it.
        "reverb_seconds": 3.0,  # Of the learned room.
        "reverb_frames": 1000,  # Its resolution in time.
        "reverb_bands": 16,  # And in frequency.
    },
    "optimizer": {  # Adam.
        "learning_rate": 3e-4,
        "room_rate": 3e-4,  # The learning rate of the reverb.
        "decay": 0.98,  # Of both rates, in every 10,000 steps.
        "clip_norm": 3.0,  # Of the gradient.
        "averaging": 0.0,  # The decay of a moving average of the weights, which is what is kept.
    },
    "train": {
        "steps": 40_000,
        "batch_size": 128,
        "review_every": 500,  # Steps between measurements of the held-out loss.
        "patience": 5000,  # Steps without a lower one before the run stops; 0 for never.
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
VARIANTS = {"causal": {"model.causal": True}, "noncausal": {"model.causal": False}}


def get_config(words: str = "") -> ConfigDict:
    return build_config(words, PAPER, PRESETS, VARIANTS, exclusive=[VARIANTS])
