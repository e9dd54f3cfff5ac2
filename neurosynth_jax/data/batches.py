"""Which examples each step sees. The seed and the step decide, so resuming needs no state."""

import itertools
from collections.abc import Iterator

import numpy as np


def batch_indices(
    examples: int, *, batch_size: int, seed: int, first_step: int = 0
) -> Iterator[np.ndarray]:
    """Endless int32 [batch_size] indices, through a fresh shuffle of the examples each epoch.

    A batch runs on into the next epoch, so none is short, however few the examples are.
    """
    first_epoch, offset = divmod(first_step * batch_size, examples)
    shuffles = (
        np.random.default_rng([seed, epoch]).permutation(examples)
        for epoch in itertools.count(first_epoch)
    )
    order = itertools.islice(itertools.chain.from_iterable(shuffles), offset, None)
    while True:
        yield np.fromiter(order, np.int32, count=batch_size)
