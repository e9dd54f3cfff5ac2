"""Checking that a user's network gives the same sound in blocks as it did in training."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.errors import UserError
from neurosynth_jax.nn.temporal import HISTORY

_FRAMES = 16  # In each half, beyond the network's reach.


def check_blocks_join(
    name: str, module: Any, shapes: Sequence[tuple[int, ...]], *, causal: bool, reach: int
) -> None:
    """Refuses a module whose output depends on where a block begins.

    `shapes` are those of its inputs, with −1 for time. A `causal` module must keep its past in the
    collection `history`. Another may see `reach` frames to each side.
    """
    margin, rng = 0 if causal else reach, np.random.default_rng(0)
    half, axis = _FRAMES + margin, shapes[0].index(-1)
    inputs = [
        rng.standard_normal([2 * half if n < 0 else n for n in x], np.float32) for x in shapes
    ]

    @jax.jit
    def outputs(key: jax.Array) -> list[jax.Array]:
        def apply(state: Any, part: int | None) -> Any:
            given = [x if part is None else np.split(x, 2, axis)[part] for x in inputs]
            return module.apply({"params": params, **state}, *given, mutable=[HISTORY])

        # Weights that start at zero would hide any fault.
        params = jax.tree.map(lambda x: x + 0.01, module.init(key, *inputs)["params"])
        whole, second = apply({}, None)[0], apply(apply({}, 0)[1] if causal else {}, 1)[0]
        both = jnp.split(whole, 2, axis)[1], second
        skipped = margin * second.shape[axis] // half
        return [jax.lax.slice_in_dim(x, skipped, None, axis=axis) for x in both]

    with jax.default_matmul_precision("highest"):
        whole, in_blocks = jax.device_get(outputs(jax.random.key(0)))
    if abs(whole - in_blocks).max() > 1e-3 * abs(whole).max():
        fault = "forgets its past between blocks" if causal else f"sees over {reach} frames"
        raise UserError(
            f"{name} {fault}, so it would not play as it was trained: with model.causal, keep its "
            "state in the collection history, as neurosynth_jax.nn.GRU and DilatedStack do"
        )
