"""Checks of what a user passes to `fit` and `invert`. Each message names the argument."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.errors import UserError


def as_arrays(name: str, tree: Any) -> Any:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
            raise UserError(f"{name}{jax.tree_util.keystr(path)} is {leaf!r:.40}: give numbers")
    if not jax.tree.leaves(tree):
        raise UserError(f"{name} holds no arrays: give an array, or a dict or tuple of them")
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x), tree)


def as_floats(name: str, tree: Any) -> Any:
    """What an optimiser can move."""
    tree = as_arrays(name, tree)
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise UserError(f"{name}{jax.tree_util.keystr(path)} is {leaf.dtype}: give floats")
    return jax.tree.map(lambda x: jnp.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), tree)


def count_examples(name: str, tree: Any) -> int:
    shapes = {name + jax.tree_util.keystr(k): x.shape for k, x in jax.tree.leaves_with_path(tree)}
    first, first_shape = next(iter(shapes.items()))
    for leaf, shape in shapes.items():
        if not shape or not shape[0]:
            raise UserError(f"{leaf} has shape {shape}: give it a leading axis of examples")
        if shape[0] != first_shape[0]:
            raise UserError(
                f"{leaf} has {shape[0]} examples and {first} has {first_shape[0]}: "
                "give every array the same leading axis"
            )
    return int(first_shape[0])


def as_scalar(name: str, value: Any) -> jax.Array:
    if not isinstance(value, jax.Array | float) or jnp.shape(value):
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise UserError(f"{name} returns {found}: return one scalar, such as a mean")
    return jnp.asarray(value)
