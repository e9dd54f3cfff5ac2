"""The Harmonic PCINR with parts taken away, on instruments that are held out.

python -m experiments.study --config=configs/studies/harmonic_ablations.py --data=NOTES
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import load_config

STUDY = {
    "rows": {
        "The whole model": "base",
        "No shared latent": {"share_latents": False},
        "No details": {f"model.{kind}_terms": () for kind in ("level", "phase", "noise")},
        "No modes": {"model.modes": 0},
    },
    "columns": {"held_out.snr_db": "Median SNR (dB)", "held_out.lsd_db": "LSD (dB)"},
}


def get_config(words: str = "") -> ConfigDict:
    return load_config(f"harmonic:{words}", {"data.seconds": 1.0, "inverted": 0})
