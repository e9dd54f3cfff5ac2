"""Trains a Harmonic PCINR: python -m experiments.harmonic [--data=FOLDER]"""

from neurosynth_jax.systems.harmonic.training import train
from neurosynth_jax.training.launch import Request, launch


def main(request: Request) -> None:
    train(request.config, request.workdir())


if __name__ == "__main__":
    launch(main, default_config="configs/harmonic.py")
