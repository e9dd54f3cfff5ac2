"""Trains Tone Transfer: python -m experiments.tone_transfer [--data=FOLDER]"""

from neurosynth_jax.systems.tone_transfer.training import train
from neurosynth_jax.training.launch import Request, launch


def main(request: Request) -> None:
    train(request.config, request.workdir())


if __name__ == "__main__":
    launch(main, default_config="configs/tone_transfer.py")
