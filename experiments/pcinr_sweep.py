"""Searches a PCINR's two ω₀: python -m experiments.pcinr_sweep --config=configs/diverse.py

Run the same command again to resume, or in several processes to share the work.
"""

from absl import flags

from neurosynth_jax.errors import UserError
from neurosynth_jax.training.launch import Request, launch
from neurosynth_jax.training.sweep import Search, sweep

_OMEGAS = Search({"model.first_omega": (200, 10_000), "model.hidden_omega": (10, 1000)}, "mse")
_TRIALS = flags.DEFINE_integer("trials", 30, "Trials in the study, over all workers.")
_EPOCHS = flags.DEFINE_integer("epochs", 200, "The length of a trial that is not pruned.")


def main(request: Request) -> None:
    if request.config.model.architecture == "tcnn":
        raise UserError("a TCNN has no ω₀ to search: choose another variant")
    sweep(
        request.config,
        request.folder("-sweep"),
        _OMEGAS,
        trials=_TRIALS.value,
        epochs=_EPOCHS.value,
    )


if __name__ == "__main__":
    launch("pcinr", default_config="configs/diverse.py", main=main)
