"""Which examples each step sees. The seed and the step decide, so resuming needs no state."""

import functools

import numpy as np


def batch_rows(step: int, *, examples: int, batch_size: int, seed: int) -> np.ndarray:
    """int32 [batch_size] indices, through a fresh shuffle of the examples each epoch.

    A batch runs on into the next epoch, so none is short, however few the examples are.
    """
    places = (divmod(step * batch_size + place, examples) for place in range(batch_size))
    return np.array([_shuffle(examples, seed, epoch)[row] for epoch, row in places], np.int32)


@functools.lru_cache(maxsize=4)
def _shuffle(examples: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(examples)
