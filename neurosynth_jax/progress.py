"""Messages, and progress bars that are late, brief, and rare where they go to a log."""

import itertools
import sys
import time
from collections.abc import Iterable, Mapping
from typing import Any

from tqdm import tqdm

from neurosynth_jax.errors import printable

_TIMED_SECONDS = 2


def say(line: str, *, stderr: bool = False) -> None:
    """Prints a line that may hold names from files, above any progress bar."""
    tqdm.write(printable(line), file=sys.stderr if stderr else sys.stdout)


def progress_bar(items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """By default it appears after two seconds, and leaves nothing behind."""
    seconds_between = 0.2 if sys.stderr.isatty() else 15
    return tqdm(items, **{"leave": False, "delay": 2, "mininterval": seconds_between} | options)


class Forecast:
    """Times the first steps of each stage, without the very first, which compiles."""

    def __init__(self, steps: Mapping[str, int]) -> None:
        self._ends = dict(zip(steps, itertools.accumulate(steps.values()), strict=True))
        self._starts: dict[str, tuple[int, float]] = {}

    def after(self, step: int, stage: str) -> str:
        """Once for each stage, a line that gives its expected time."""
        first, began = self._starts.setdefault(stage, (step, time.monotonic()))
        end, seconds = self._ends.get(stage), time.monotonic() - began
        if end is None or (step < end and (seconds < _TIMED_SECONDS or step - first < 2)):
            return ""
        del self._ends[stage]
        seconds *= (end - first + 1) / max(step - first, 1)
        unit, size = (
            ("hours", 3600) if seconds > 7200 else ("min", 60) if seconds > 90 else ("s", 1)
        )
        return f"Expected time: about {max(seconds / size, 1):.0f} {unit} to step {end:,} ({stage})"
