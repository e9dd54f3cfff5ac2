"""Trains ICGAN: python -m experiments.icgan [--data=FOLDER]"""

from neurosynth_jax.training.devices import keep_freed_memory
from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    keep_freed_memory()
    launch("icgan", default_config="configs/icgan.py")
