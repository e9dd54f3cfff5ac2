"""Curve files: a `time` column in seconds and a column per control."""

import dataclasses
from pathlib import Path

import numpy as np

from neurosynth_jax.errors import UserError
from neurosynth_jax.io import limits
from neurosynth_jax.io.tables import read_table

_TIME_NAMES = ("time", "time (s)", "seconds")
_FRAMES_AT_ONCE = 2**20  # A Sound Model has a frame for every sample.


@dataclasses.dataclass(frozen=True)
class Curve:
    """Straight lines between points; level before the first and after the last."""

    seconds: np.ndarray
    values: np.ndarray

    def sample(self, frames: int, *, frame_rate: float, start_seconds: float = 0) -> np.ndarray:
        sampled = np.empty(frames, np.float32)
        for first in range(0, frames, _FRAMES_AT_ONCE):
            part = sampled[first : first + _FRAMES_AT_ONCE]
            seconds = start_seconds + (first + np.arange(len(part))) / frame_rate
            part[:] = np.interp(seconds, self.seconds, self.values)
        return sampled


def read_curves(path: Path) -> dict[str, Curve]:
    """Curves by case-folded column name. An empty cell sets no point; equal times make a jump."""
    table = read_table(path, key=_TIME_NAMES)
    time_column = next(name for name in table.columns if name in _TIME_NAMES)
    points: dict[str, list[tuple[float, float]]] = {
        name: [] for name in table.columns if name != time_column
    }
    previous = 0.0
    for line, cells in table.rows:
        row = dict(zip(table.columns, cells, strict=True))
        seconds = table.number(line, time_column, row.pop(time_column))
        if not previous <= seconds <= limits.MAX_SECONDS:
            raise UserError(
                f"{path}, line {line}: time {seconds:g} is out of order or range; "
                f"times rise from 0 to at most {limits.MAX_SECONDS} s"
            )
        previous = seconds
        for name, cell in row.items():
            if cell:
                points[name].append((seconds, table.number(line, name, cell)))
    for name, found in points.items():
        if not found:
            raise UserError(f"{path}: column {name!r} has no values; fill it in or remove it")
    return {name: Curve(*np.array(found).T) for name, found in points.items()}
