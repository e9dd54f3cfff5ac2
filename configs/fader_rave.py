"""Fader-RAVE on any sounds, pitched or not.

    python -m experiments.fader_rave --config=configs/fader_rave.py:cpu --data=my_drums/

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.fader_rave.config import base_config


def get_config(words: str = "") -> ConfigDict:
    return base_config(words)
