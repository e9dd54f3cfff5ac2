"""A network's weights as one vector, drawn on the host.

XLA compiles a kernel for each array that an optimiser or a random initialiser touches, which for
a deep network takes far longer than compiling the network.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util


def draw_weights(shapes: Any, rng: np.random.Generator) -> Any:
    """PyTorch's defaults for nested dicts of shaped things, but with biases of zero."""
    flat = {}
    for path, leaf in sorted(traverse_util.flatten_dict(shapes).items()):
        if path[-1] == "kernel":
            values = rng.uniform(-1, 1, leaf.shape) / math.sqrt(math.prod(leaf.shape[:-1]))
        else:
            values = np.full(leaf.shape, path[-1] in ("scale", "var"))
        flat[path] = values.astype(np.float32)
    return traverse_util.unflatten_dict(flat)


def zeros_like(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def pack(weights: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(weights)])


def unpack(vector: Any, shapes: Any) -> Any:
    """The inverse of `pack`, for a NumPy or a JAX vector."""
    leaves, structure = jax.tree.flatten(shapes)
    split = np.split if isinstance(vector, np.ndarray) else jnp.split
    parts: Any = split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, (x.reshape(y.shape) for x, y in zip(parts, leaves, strict=True))
    )
