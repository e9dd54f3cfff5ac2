"""Trains any system, yours too: python -m experiments.train --config=FILE [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch(default_config="configs/diverse.py")
