"""A table with error bars, for any system.

python -m experiments.study --config=configs/diverse.py:quick --rows=base,wide --seeds=3
"""

from absl import flags

from neurosynth_jax.training.launch import Request, launch
from neurosynth_jax.training.study import SEEDS, study

_ROWS = flags.DEFINE_string(
    "rows", None, "With commas between: base, a variant, KEY=VALUE, or several joined by +."
)
_SEEDS = flags.DEFINE_integer("seeds", SEEDS, "Runs of each row.")
_COLUMNS = flags.DEFINE_string("columns", None, "Scores to show, as table.csv names them.")
_HELD_OUT = flags.DEFINE_float("held_out", None, "The share that a PCINR does not learn; 0.1.")


def main(request: Request) -> None:
    study(
        request.config,
        request.folder("-study"),
        rows=_ROWS.value,
        seeds=_SEEDS.value,
        columns=_COLUMNS.value,
        held_out=_HELD_OUT.value,
        assume_same=request.assume_same,
    )


if __name__ == "__main__":
    launch(default_config="configs/diverse.py", main=main)
