"""Tone Transfer on recordings of one solo instrument.

    python -m experiments.tone_transfer --config=configs/tone_transfer.py:cpu --data=my_violin/

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.tone_transfer.config import base_config


def get_config(words: str = "") -> ConfigDict:
    return base_config(words)
