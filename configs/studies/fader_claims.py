"""Fader-RAVE's fader: the paper's model at the preset's size, and then with each addition.

    python -m experiments.study --config=configs/studies/fader_claims.py --data=FOLDER

A claim holds if the means differ its way by more than the sum of their deviations, and fails if
they so differ the other way. At the same β:

- The fader empties the latent: a probe reads less of the centroid than it does in C-RAVE.
- F-RAVE follows a swapped attribute better than C-RAVE, by Spearman's correlation.
- Attributes help reconstruction: the mSTFT of both is lower than RAVE's.
"""

from ml_collections import ConfigDict

from configs.fader_rave import LAPTOP
from neurosynth_jax.training.configs import load_config

ADDITIONS = {
    "the shortcut": ("model.shortcut", "loss.waveform_weight"),
    "the gains": (
        "model.level_gain",
        "model.log_attributes",
        "model.equalizer",
        "model.band_levels",
    ),
    "the swap loss": ("loss.swap_weight",),
    "uniform confusion": ("loss.confusion",),
}
AS_PUBLISHED = {"loss.beta": 0.1, "loss.fader_weight": 0.5}
SMALL = {
    "model.causal_encoder": False,
    "model.channels": 16,
    "examples.frames": 32,
    "train.representation_steps": 6000,  # The fader acts in the first stage alone.
    "train.steps": 6000,
    "train.preview_every": 6000,
}
STUDY = {
    "rows": {
        "F-RAVE": "base",
        "C-RAVE": "loss.fader_weight=0",
        "RAVE": {"model.attributes": (), "loss.fader_weight": 0.0},
        "F-RAVE at β = 0.001": "loss.beta=0.001",
        "F-RAVE at β = 0.001 and λ = 0.05": "loss.beta=0.001+loss.fader_weight=0.05",
        "C-RAVE at β = 0.001": "loss.beta=0.001+loss.fader_weight=0",
        **{f"With {name}": {key: LAPTOP[key] for key in keys} for name, keys in ADDITIONS.items()},
    },
    "columns": {
        "multi_stft": "mSTFT",
        "control.any 1.spearman": "Spearman, one swapped",
        "control.any 4.spearman": "Spearman, four",
        "probe.loudness": "Probe: loudness",
        "probe.centroid": "Probe: centroid",
    },
}


def get_config(words: str = "") -> ConfigDict:
    is_quick = load_config(f"fader_rave:{words}").preset == "quick"
    return load_config(f"fader_rave:fader,{words}", AS_PUBLISHED | (SMALL if is_quick else {}))
