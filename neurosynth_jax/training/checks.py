"""The ranges of a config's numbers."""

import fnmatch
import math
from collections.abc import Mapping

from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.training import precision
from neurosynth_jax.training.configs import flatten

MOST = 2**31 - 1
# The first pattern that fits a key holds for it, or for each number of its tuple.
_RANGES = {
    "seed": (0, MOST),
    "train.steps": (1, MOST),
    "train.batch_size": (1, MOST),
    "train.*_every": (1, MOST),
    "train.*": (0, math.inf),
    "split.*": (0, 0.4),
    "examples.seconds": (0.01, 60),
    "judge.steps": (1, MOST),
    "optimizer.b[12]": (0, 0.99999),
    "*.averaging": (0, 0.99999),
    "*.from_start": (0, 1),
    "*_share": (0, 1),
    "*_steps": (0, MOST),
    "*_weight": (0, math.inf),
    "*_rate": (0, math.inf),
    "*.clip_norm": (0, math.inf),
    "*.weight_decay": (0, math.inf),
}


def check_config(config: ConfigDict, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Refuses numbers outside their `ranges` or the usual ones, and parts that are unknown."""
    values, patterns = flatten(config), [*ranges.items(), *_RANGES.items()]
    for key, value in values.items():
        bounds = next((x for pattern, x in patterns if fnmatch.fnmatchcase(key, pattern)), None)
        for number in value if isinstance(value, tuple) else [value]:
            if bounds and type(number) in (int, float):
                check_range(key, number, *bounds)
    precision.check(config.train.precision)
    if 0 < values.get("train.patience", 0) < values.get("train.review_every", 0):
        raise UserError("train.patience is under train.review_every: raise it, or set it to 0")
    for key in values.keys() & {"optimizer.name", "loss.reconstruction"}:
        parts.find_part(key, values[key])
