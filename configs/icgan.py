"""ICGAN on a folder with a subfolder for each class of sound.

    python -m experiments.icgan --config=configs/icgan.py:cpu --data=my_footsteps/

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.icgan.config import base_config


def get_config(words: str = "") -> ConfigDict:
    return base_config(words)
