"""Trains a PCINR: python -m experiments.pcinr --config=configs/diverse.py [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch("pcinr", "framed", default_config="configs/diverse.py")
