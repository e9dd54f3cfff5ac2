"""Searches some keys of any config. Run it again to resume, or twice at once to share the work.

python -m experiments.sweep --config=FILE --keys=optimizer.learning_rate=1e-4:1e-2 --minimize=lsd_db
"""

from absl import flags

from neurosynth_jax.errors import UserError
from neurosynth_jax.training.launch import Request, launch
from neurosynth_jax.training.sweep import Search, read_ranges, sweep

_KEYS = flags.DEFINE_string("keys", "", "KEY=LOW:HIGH, with commas between.")
_MINIMIZE = flags.DEFINE_string("minimize", "", "A score, as a study's table.csv names it.")
_MAXIMIZE = flags.DEFINE_string("maximize", "", "The same, for one that should be high.")
_TRIALS = flags.DEFINE_integer("trials", 30, "Trials in the study, over all workers.")
_EPOCHS = flags.DEFINE_integer("epochs", None, "Of a whole trial; by default the preset's steps.")


def main(request: Request) -> None:
    if bool(_MINIMIZE.value) == bool(_MAXIMIZE.value):
        raise UserError("a sweep needs one aim: give --minimize=SCORE or --maximize=SCORE")
    aim = _MINIMIZE.value or _MAXIMIZE.value
    search = Search(read_ranges(_KEYS.value), aim, maximize=bool(_MAXIMIZE.value))
    sweep(
        request.config, request.folder("-sweep"), search, trials=_TRIALS.value, epochs=_EPOCHS.value
    )


if __name__ == "__main__":
    launch(default_config="configs/diverse.py", main=main)
