"""Trains the Sound Model Factory: python -m experiments.sound_model [--data=FOLDER]"""

from neurosynth_jax.training.launch import launch

if __name__ == "__main__":
    launch("sound_model", default_config="configs/sound_model.py")
