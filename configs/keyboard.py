"""PCINR on the paper's Keyboard set: keyboard notes from C4 to E4.

    python -m experiments.pcinr --config=configs/keyboard.py[:preset,variant]

Only the choice of notes differs from diverse.py, which shows the model, the presets and the
variants. `--print_config` shows the result, and docs/pcinr.md has times and scores.
"""

from pathlib import Path

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import load_config

NOTES = {
    "data.families": ("keyboard",),
    "data.min_pitch": 60,  # C4, in MIDI.
    "data.max_pitch": 64,  # E4.
}


def get_config(words: str = "") -> ConfigDict:
    return load_config(f"{Path(__file__).with_name('diverse.py')}:{words}", NOTES).unlock()
