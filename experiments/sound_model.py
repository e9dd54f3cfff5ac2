"""Trains the Sound Model Factory: python -m experiments.sound_model [--data=FOLDER]"""

from neurosynth_jax.systems.sound_model.training import train
from neurosynth_jax.training.devices import keep_freed_memory
from neurosynth_jax.training.launch import Request, launch


def main(request: Request) -> None:
    train(request.config, request.workdir())


if __name__ == "__main__":
    keep_freed_memory()
    launch(main, default_config="configs/sound_model.py")
