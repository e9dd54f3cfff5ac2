"""Getting each call's batches to the devices before they ask for them."""

import collections
import concurrent.futures
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from neurosynth_jax.datasets.batches import Table
from neurosynth_jax.training import devices

CALLS_AHEAD = 4
_MOST_TABLE_BYTES = 2**31  # Of a device's memory.


class Feed:
    """A stage's batches, for calls of up to `at_once` steps.

    With several steps in a call, a `Table` that fits stays on the devices, and only rows are sent.
    """

    def __init__(
        self, batch: Callable[[int, slice], Any], share: slice, on: Sequence[Any], at_once: int
    ) -> None:
        self._batch, self._share, self._on, self._at_once = batch, share, on, at_once
        self.table = None
        if at_once > 1 and isinstance(batch, Table) and batch.nbytes <= _MOST_TABLE_BYTES:
            whole = batch.take(np.arange(batch.examples))
            self._batch, self.table = batch.rows, devices.place(whole, devices.shardings(on)[0])

    def __call__(self, steps: range) -> Any:
        """One step's batch, or [at_once, examples, ...] arrays that repeat the last."""
        batches = [self._batch(step, self._share) for step in steps]
        if self._at_once == 1:
            return devices.place(batches[0], devices.shardings(self._on)[1])
        batches += batches[-1:] * (self._at_once - len(steps))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batches)
        return devices.place(stacked, devices.shardings(self._on, axis=1)[1])

    def over(self, calls: Iterator[range]) -> Iterator[tuple[range, Any]]:
        """Each call with its batches. A GPU's loop holds its caller, so threads work ahead."""
        if self._at_once == 1:  # A CPU has no core to spare.
            yield from ((call, self(call)) for call in calls)
            return
        with concurrent.futures.ThreadPoolExecutor(CALLS_AHEAD) as workers:
            begun = ((call, workers.submit(self, call)) for call in calls)
            waiting = collections.deque(itertools.islice(begun, CALLS_AHEAD))
            while waiting:
                call, batches = waiting.popleft()
                yield call, batches.result()
                waiting.extend(itertools.islice(begun, 1))
