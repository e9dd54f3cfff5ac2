"""Trains a Harmonic PCINR: python -m experiments.harmonic [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch("harmonic", default_config="configs/harmonic.py")
