"""Makes the PCINR paper's Table 1: python -m experiments.pcinr_table --config=configs/diverse.py"""

from absl import flags

from neurosynth_jax.systems.pcinr.table import Study, make_table
from neurosynth_jax.training.configs import config_name, split_spec
from neurosynth_jax.training.launch import Request, launch

_ALSO = flags.DEFINE_list("also", ["configs/keyboard.py"], "Config files of more data sets.")
_VARIANTS = flags.DEFINE_list("variants", list(Study.variants), "The rows; pcinr is the plain one.")
_EXTRAS = flags.DEFINE_list("extras", [], "More rows, on the data set of --config only.")
_SEEDS = flags.DEFINE_integer("seeds", Study.seeds, "Runs for each cell.")
_EPOCHS = flags.DEFINE_integer("epochs", None, "Visits of each sound; by default the preset's.")


def main(request: Request) -> None:
    first, words = split_spec(request.spec)
    others = [file for file in _ALSO.value if config_name(file) != first.stem]
    study = Study(
        configs=[str(first), *others],
        words=words,
        overrides=request.overrides,
        variants=_VARIANTS.value,
        extras=_EXTRAS.value,
        seeds=_SEEDS.value,
        epochs=_EPOCHS.value,
    )
    make_table(study, request.folder("-table"))


if __name__ == "__main__":
    launch("pcinr", default_config="configs/diverse.py", main=main)
