"""Short convolutions with fewer multiplications (Winograd, 1980; Lavin and Gray, 2016).

Four outputs of a kernel with three taps take six matrix products in place of twelve. Taps and
inputs are evaluated as polynomials at some points, multiplied there, and interpolated.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

_OUTPUTS = 4
_FEWEST_CHANNELS, _FEWEST_STEPS, _FEWEST_PRODUCTS = 64, 512, 10**8
_POINTS = (0, 1, -1, 2, -2)  # And infinity.


@functools.cache
def _transforms(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices that take the inputs and the taps to the points, and products to outputs."""
    count = _OUTPUTS + size - 1

    def evaluation(terms: int) -> np.ndarray:
        finite = np.vander(_POINTS[: count - 1], terms, increasing=True)
        return np.vstack([finite, np.eye(terms)[-1]])

    return np.linalg.inv(evaluation(count)).T, evaluation(size), evaluation(_OUTPUTS).T


def _mix(matrix: np.ndarray, parts: Sequence[jax.Array]) -> list[jax.Array]:
    """`matrix @ parts` as sums, which fuse with their neighbours."""
    return [
        functools.reduce(
            operator.add, (float(w) * x for w, x in zip(row, parts, strict=True) if abs(w) > 1e-9)
        )
        for row in matrix
    ]


def pays(x: jax.Array, kernel: jax.Array) -> bool:
    """Whether the products that it spares outweigh its transforms, and compiling them."""
    (size, inputs, outputs), steps = kernel.shape, x.shape[0] * x.shape[1]
    wide = inputs == x.shape[2] and min(inputs, outputs) >= _FEWEST_CHANNELS
    long = steps >= max(_FEWEST_STEPS, _FEWEST_PRODUCTS / (inputs * outputs))
    return size in (2, 3) and wide and long


def correlate(x: jax.Array, kernel: jax.Array, *, dilation: int = 1) -> jax.Array:
    """[examples, time, inputs] with [2 or 3, inputs, outputs], unpadded."""
    (examples, time, inputs), size = x.shape, len(kernel)
    count = time - (size - 1) * dilation
    tiles = -(-count // (_OUTPUTS * dilation))
    x = jnp.pad(x, ((0, 0), (0, (tiles + 1) * _OUTPUTS * dilation - time), (0, 0)))
    x = x.reshape(examples, tiles + 1, _OUTPUTS, dilation * inputs)
    steps = [x[:, :-1, i] for i in range(_OUTPUTS)] + [x[:, 1:, i] for i in range(size - 1)]
    from_inputs, from_taps, to_outputs = _transforms(size)
    pairs = zip(_mix(from_inputs, steps), _mix(from_taps, list(kernel)), strict=True)
    products = [(a.reshape(-1, inputs) @ b).reshape(examples, tiles, -1) for a, b in pairs]
    y = jnp.stack(_mix(to_outputs, products), axis=2)
    return y.reshape(examples, -1, kernel.shape[2])[:, :count]
