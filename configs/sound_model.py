"""The Sound Model Factory on steady sounds: notes, textures or both.

    python -m experiments.sound_model --config=configs/sound_model.py:cpu --data=my_textures/

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.sound_model.config import base_config


def get_config(words: str = "") -> ConfigDict:
    return base_config(words)
