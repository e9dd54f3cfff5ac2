"""Curve files: a `time` column in seconds and a column per control."""

import dataclasses
import difflib
from collections.abc import Collection
from pathlib import Path

import numpy as np

from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.io import limits
from neurosynth_jax.io.tables import Table, is_number, read_table

_TIME_NAMES = ("time", "time (s)", "seconds")
_REMARK_NAMES = ("comment", "comments", "remark", "remarks")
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


def _holds_remarks(table: Table, column: str, controls: Collection[str]) -> bool:
    """Whether a column is mostly words, under a name that was not meant as a control's."""
    names = [name.casefold() for name in controls]
    if difflib.get_close_matches(column, names, cutoff=0.75) or column.partition(".")[0] in names:
        return False
    index = table.columns.index(column)
    cells = [cells[index] for _, cells in table.rows if cells[index]]
    return column in _REMARK_NAMES or 2 * sum(map(is_number, cells)) <= len(cells)


def read_curves(path: Path, controls: Collection[str]) -> dict[str, Curve]:
    """Curves by case-folded column name. An empty cell sets no point; equal times make a jump.

    The names of the `controls` serve to tell a column of remarks from a mistake.
    """
    table = read_table(path, key=_TIME_NAMES)
    time_column = next(name for name in table.columns if name in _TIME_NAMES)
    others = [name for name in table.columns if name != time_column]
    remarks = {name for name in others if _holds_remarks(table, name, controls)}
    points: dict[str, list[tuple[float, float]]] = {x: [] for x in others if x not in remarks}
    if not points:
        raise UserError(f"{path} has no column for a control: name one of {listed(controls)}")
    previous = 0.0
    for line, cells in table.rows:
        row = dict(zip(table.columns, cells, strict=True))
        if not any(cell for name, cell in row.items() if name not in remarks):
            continue
        seconds = table.number(line, time_column, row[time_column])
        if not previous <= seconds <= limits.MAX_SECONDS:
            raise UserError(
                f"{path}, line {line}: time {seconds:g} is out of order or range; "
                f"times rise from 0 to at most {limits.MAX_SECONDS} s"
            )
        previous = seconds
        for name, pairs in points.items():
            if row[name]:
                pairs.append((seconds, table.number(line, name, row[name])))
    for name, pairs in points.items():
        if not pairs:
            raise UserError(f"{path}: column {name!r} has no values; fill it in or remove it")
    if remarks:
        warn(f"{path}: ignored as remarks: the column {listed(map(repr, sorted(remarks)))}")
    return {name: Curve(*np.array(pairs).T) for name, pairs in points.items()}
