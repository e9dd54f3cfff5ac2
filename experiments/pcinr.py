"""Trains a PCINR: python -m experiments.pcinr --config=configs/diverse.py [--data=FOLDER]"""

from neurosynth_jax.systems.framed import training as framed
from neurosynth_jax.systems.pcinr import training as pcinr
from neurosynth_jax.training.launch import Request, launch


def main(request: Request) -> None:
    if "framed" in request.config.variants:
        framed.train(request.config, request.workdir())
    else:
        pcinr.train(request.config, request.workdir(), invert_unseen=True)


if __name__ == "__main__":
    launch(main, default_config="configs/diverse.py", other_forms=["configs/diverse.py:framed"])
