"""Trains Fader-RAVE: python -m experiments.fader_rave [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch("fader_rave", default_config="configs/fader_rave.py")
