"""Searches a PCINR's two ω₀: python -m experiments.pcinr_sweep --config=configs/diverse.py

Run the same command again to resume, or in several processes to share the work.
"""

from absl import flags

from neurosynth_jax.systems.pcinr.sweep import sweep
from neurosynth_jax.training.launch import Request, launch

_TRIALS = flags.DEFINE_integer("trials", 30, "Trials in the study, over all workers.")
_EPOCHS = flags.DEFINE_integer("epochs", 200, "The length of a trial that is not pruned.")


def main(request: Request) -> None:
    sweep(request.config, request.folder("-sweep"), trials=_TRIALS.value, epochs=_EPOCHS.value)


if __name__ == "__main__":
    launch("pcinr", default_config="configs/diverse.py", main=main)
