"""PCINR on the paper's Diverse set: keyboard, mallet and guitar notes over five octaves.

    python -m experiments.pcinr --config=configs/diverse.py

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.pcinr.config import base_config


def get_config(words: str = "") -> ConfigDict:
    config = base_config(words)
    config.data.families = ("keyboard", "mallet", "guitar")
    config.data.min_pitch = 24
    config.data.max_pitch = 84
    return config
