"""Trains a PCINR: python -m experiments.pcinr --config=configs/diverse.py [--data=FOLDER]"""

from neurosynth_jax.systems.pcinr.training import train
from neurosynth_jax.training.launch import Request, launch


def main(request: Request) -> None:
    train(request.config, request.workdir())


if __name__ == "__main__":
    launch(main, default_config="configs/diverse.py")
