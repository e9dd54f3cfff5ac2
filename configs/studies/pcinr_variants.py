"""The main job with one thing changed at a time, scored on its training notes.

python -m experiments.study --config=configs/studies/pcinr_variants.py
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import load_config

ROWS = (
    "base", "bfloat16", "adam", "autoencoder", "spectral", "parallel", "mfn",
    "loss.derivative=analytic", "loss.excess_weight=0.0002", "loss.excess_weight=0.001",
)  # fmt: skip
STUDY = {"rows": {row: row for row in ROWS}, "held_out": 0}
SCHEDULE = {"train.steps": 1800, "optimizer.decay_steps": 1800, "train.precision": "float32"}


def get_config(words: str = "") -> ConfigDict:
    return load_config(f"diverse:{words}", SCHEDULE)
