"""Fader-RAVE on any sounds, pitched or not.

    python -m experiments.fader_rave --config=configs/fader_rave.py[:preset,variant]

`PAPER` holds every value as the paper has it. A preset changes some, and `quick` is the default.
`--print_config` shows the result. docs/fader-rave.md explains the model, and has its scores.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import build_config

PAPER = {
    "system": "fader_rave",
    "seed": 0,  # Of the initial weights and the batches.
    "data": {
        "source": "nsynth",  # What --data sets. Empty: built-in drum hits.
        "families": ("string",),  # Empty for all.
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
        "frames": 64,  # Of the latent, in each training example.
        "all_pass_share": 0.8,  # Of examples, whose phases a random all-pass filter turns.
        "gain_db": 0.0,  # The most that an example is turned up or down.
        "from_start": 0.25,  # The share that begins where its recording does, as a render must.
    },
    "model": {
        # The knobs. Others can be added from Python, each with its function.
        "attributes": ("loudness", "centroid", "bandwidth", "sharpness", "boominess"),
        "window": 2048,  # Samples over which they are measured. 0 is four frames, or live two.
        "bands": 8,  # Of the PQMF filter bank. 0 suits the sample rate.
        "ratios": (4, 4, 4, 2),  # The encoder's strides, from sub-band steps to a frame.
        "channels": 64,  # At the sub-band rate. They double at each ratio.
        "latent_size": 128,
        "noise_ratios": (4, 4, 4),  # The strides of the decoder's noise head.
        "noise_bands": 5,  # In each sub-band.
        "noise_offset": -5.0,  # Added to that head's output, so that it starts quiet.
        "prior_channels": 256,  # Of the network that draws a latent where none is given.
        "decoder": "rave_decoder",
        "causal": False,  # A causal decoder can stream.
        "causal_encoder": False,  # And so can a causal encoder.
        # The rest are our additions.
        "coupled": False,  # A knob that is not set follows those that are.
        "log_attributes": False,  # The decoder gets loudness in dB and frequencies in octaves.
        "level_gain": False,  # The networks see audio over its RMS, and `loudness` is a gain.
        "equalizer": False,  # A small head sets each sub-band's gain straight from the attributes.
        "band_levels": False,  # It sets the upper sub-bands' levels, whatever they were.
        "shortcut": False,  # A linear path takes the lowest sub-band to the latent and back.
    },
    "discriminators": {
        "latent": "latent_discriminator",  # The fader, an `nn.LatentDiscriminator`.
        "latent_width": 128,
        "audio": "multi_scale_discriminator",  # The second stage's `nn.MultiScaleDiscriminator`.
        "audio_width": 16,
        "audio_scales": 3,
    },
    "loss": {
        "reconstruction": "rave_distance",  # On the full band.
        "sizes": (2048, 1024, 512, 256, 128),  # The FFTs of `losses.rave_distance`.
        "band_sizes": (2048, 1024, 512, 256, 128),  # The same on the sub-bands.
        "floor": 1e-7,  # The least magnitude in it.
        "bass_emphasis": 0.0,  # At 1, octaves count about alike.
        "loudness_weight": 1.0,  # Of the error of each frame's mean log magnitude.
        "waveform_weight": 0.0,  # Makes the latent carry phase, so that a ring stays a tone.
        "beta": 0.1,  # β, the weight of the KL divergence.
        "beta_warmup": (5000, 10_000),  # The steps between which it rises from 0.
        "fader_weight": 0.5,  # λ. With 0, no latent discriminator is trained.
        "fader_warmup": (15_000, 30_000),
        # What the encoder lowers: the "opposite" of that cross-entropy, or that to "uniform".
        "confusion": "opposite",
        "swap_weight": 0.0,  # Of the attributes' error in sound decoded from swapped ones.
        "swap_warmup": (15_000, 30_000),
        "swap_shape": 0.3,  # Within that, of a swapped curve's correlation, beside its distance.
        "swap_kept": 0.1,  # And of the distance of an attribute that was not swapped.
        "adversarial_weight": 1.0,  # In the second stage, of the hinge loss.
        "feature_weight": 10.0,  # And of feature matching.
        "early_noise": False,  # The noise head learns from the first stage on.
    },
    "optimizer": {
        "name": "adam",  # Any of Optax's, or a registered one.
        "learning_rate": 1e-4,
        "final_rate": 1e-4,  # Reached along a cosine by the second stage, which keeps it.
        "b1": 0.5,
        "b2": 0.9,
        "clip_norm": 0.0,  # Of the gradient; 0 for none.
        "fader_rate": 1e-4,  # Of the latent discriminator.
        "discriminator_rate": 1e-4,  # Of the audio discriminator.
        "averaging": 0.0,  # The decay of a moving average of the weights, which is what is kept.
    },
    "train": {
        "steps": 2_000_000,
        "representation_steps": 1_000_000,  # The first stage. The other steps are adversarial.
        "batch_size": 8,
        "precision": "auto",  # Of products' factors: "float32", "bfloat16", or the device's best.
        "log_every": 10,  # Steps between rows of metrics.jsonl.
        "preview_every": 10_000,  # Steps between audio previews.
        "checkpoint_seconds": 600.0,
    },
}

# A small causal network with our additions, which learns in minutes.
LAPTOP = {
    "data.source": "",
    "data.families": (),
    "data.memory_mb": 2048,
    "model.bands": 0,
    "model.window": 0,
    "model.ratios": (4, 4),
    "model.channels": 32,
    "model.latent_size": 16,
    "model.noise_ratios": (4, 2),
    "model.noise_bands": 9,
    "model.noise_offset": -1.0,
    "model.prior_channels": 64,
    "model.causal": True,
    "model.causal_encoder": True,
    "model.coupled": True,
    "model.log_attributes": True,
    "model.level_gain": True,
    "model.shortcut": True,
    "model.equalizer": True,
    "model.band_levels": True,
    "discriminators.latent_width": 32,
    "discriminators.audio_width": 2,
    "examples.frames": 48,
    "examples.gain_db": 6.0,
    "loss.sizes": (2048, 512, 128),
    "loss.band_sizes": (),
    "loss.floor": 3e-5,
    "loss.bass_emphasis": 0.7,
    "loss.loudness_weight": 0.0,
    "loss.waveform_weight": 5.0,
    "loss.beta": 0.001,
    "loss.beta_warmup": (0, 200),
    "loss.fader_weight": 0.3,
    "loss.fader_warmup": (100, 400),
    "loss.confusion": "uniform",
    "loss.swap_weight": 25.0,
    "loss.swap_shape": 0.8,
    "loss.swap_kept": 0.05,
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
    "train.checkpoint_seconds": 60.0,
}
PRESETS = {
    "paper": {},
    "quick": LAPTOP | {"train.representation_steps": 780, "train.steps": 800},
    "cpu": LAPTOP
    | {"data.sample_rate": 48_000, "train.representation_steps": 21_600, "train.steps": 22_000},
    "accelerator": LAPTOP
    | {
        "data.sample_rate": 48_000,
        "train.representation_steps": 29_000,
        "train.steps": 30_000,
        "train.batch_size": 16,
        "train.preview_every": 5000,
    },
    # A tiny network, for the test suite.
    "test": LAPTOP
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
}

WITHOUT_ADDITIONS = {
    "model.coupled": False,
    "model.log_attributes": False,
    "model.level_gain": False,
    "model.shortcut": False,
    "model.equalizer": False,
    "model.band_levels": False,
    "loss.waveform_weight": 0.0,
    "loss.confusion": "opposite",
    "loss.swap_weight": 0.0,
}
VARIANTS = {
    # The paper's three models: RAVE, C-RAVE and F-RAVE.
    "rave": WITHOUT_ADDITIONS | {"model.attributes": (), "loss.fader_weight": 0.0},
    "conditional": WITHOUT_ADDITIONS | {"loss.fader_weight": 0.0},
    # The paper's adversarial loss has no bound, and so on a laptop gets a smaller λ.
    "fader": lambda config: (
        WITHOUT_ADDITIONS | ({} if config.preset == "paper" else {"loss.fader_weight": 0.05})
    ),
    "causal": {"model.causal": True, "model.causal_encoder": True},
    "noncausal": {"model.causal": False, "model.causal_encoder": False},
}


def get_config(words: str = "") -> ConfigDict:
    return build_config(
        words,
        PAPER,
        PRESETS,
        VARIANTS,
        exclusive=[("rave", "conditional", "fader"), ("causal", "noncausal")],
        schedule=["train.representation_steps"],
    )
