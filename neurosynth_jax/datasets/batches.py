"""Which examples each step sees. The seed and the step decide, so resuming needs no state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def batch_rows(step: int, *, examples: int, batch_size: int, seed: int) -> np.ndarray:
    """int32 [batch_size] indices, through a fresh shuffle of the examples each epoch.

    A batch runs on into the next epoch, so none is short, however few the examples are.
    """
    places = (divmod(step * batch_size + place, examples) for place in range(batch_size))
    return np.array([_shuffle(examples, seed, epoch)[row] for epoch, row in places], np.int32)


@dataclasses.dataclass(frozen=True)
class Table:
    """A stage's `batch`, for examples that never change. An accelerator can then hold them all."""

    take: Callable[[np.ndarray], Any]  # The examples of these rows.
    examples: int
    batch_size: int
    seed: int

    def __call__(self, step: int, share: slice) -> Any:
        return self.take(self.rows(step, share))

    def rows(self, step: int, share: slice) -> np.ndarray:
        sizes = {"examples": self.examples, "batch_size": self.batch_size}
        return batch_rows(step, seed=self.seed, **sizes)[share]

    @property
    def nbytes(self) -> int:
        return self.examples * sum(x.nbytes for x in jax.tree.leaves(self.take(np.arange(1))))


@functools.lru_cache(maxsize=4)
def _shuffle(examples: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(examples)
