"""Trains ICGAN: python -m experiments.icgan [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch("icgan", default_config="configs/icgan.py")
