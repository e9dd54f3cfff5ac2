"""PCINR on the paper's Keyboard set: keyboard notes from C4 to E4.

    python -m experiments.pcinr --config=configs/keyboard.py

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.pcinr.config import base_config


def get_config(words: str = "") -> ConfigDict:
    config = base_config(words)
    config.data.families = ("keyboard",)
    config.data.min_pitch = 60
    config.data.max_pitch = 64
    return config
