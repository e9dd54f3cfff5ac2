"""Trains Tone Transfer: python -m experiments.tone_transfer [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch("tone_transfer", default_config="configs/tone_transfer.py")
