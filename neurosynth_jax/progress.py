"""Messages, and progress bars that are late, brief, and rare where they go to a log."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from neurosynth_jax.errors import printable


def say(line: str, *, stderr: bool = False) -> None:
    """Prints a line that may hold names from files, above any progress bar."""
    tqdm.write(printable(line), file=sys.stderr if stderr else sys.stdout)


def progress_bar(items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """By default it appears after two seconds, and leaves nothing behind."""
    seconds_between = 0.2 if sys.stderr.isatty() else 15
    return tqdm(items, **{"leave": False, "delay": 2, "mininterval": seconds_between} | options)
