"""Harmonic PCINR on single notes of many instruments.

    python -m experiments.harmonic --config=configs/harmonic.py:cpu --data=my_notes/

Times and results of each preset: docs/results.md.
"""

from ml_collections import ConfigDict

from neurosynth_jax.systems.harmonic.config import base_config


def get_config(words: str = "") -> ConfigDict:
    return base_config(words)
