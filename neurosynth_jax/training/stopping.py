"""Early stopping, as part of a run's state, so that it resumes like everything else."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Validation = dict[str, Any]
_UNSEEN = 1e30


def first_validation(weights: Any) -> Validation:
    """The `best` weights with their `best_loss` and `best_step`, and the latest `loss`."""
    unseen = np.float32(_UNSEEN)
    return {"best": weights, "best_loss": unseen, "best_step": np.int32(0), "loss": unseen}


def validate(
    last: Validation,
    weights: Any,
    step: jax.Array,
    held_out_loss: Callable[[Any], Any],
    *,
    every: int,
) -> Validation:
    """Inside an update: after the first step and then at intervals, keeps weights that are best."""

    def measure() -> Validation:
        loss = held_out_loss(weights)
        now = {"best": weights, "best_loss": loss, "best_step": step}
        better = loss < last["best_loss"]
        kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), now, {k: last[k] for k in now})
        return kept | {"loss": loss}

    return jax.lax.cond((step == 1) | (step % every == 0), measure, lambda: last)


class EarlyStopping:
    """Stops a run whose held-out loss has not improved for `patience` steps; never if that is 0."""

    def __init__(self, patience: int) -> None:
        self._patience, self._best_step = patience, 0

    def why_to_stop(self, last: Any, step: int) -> str:
        """Empty while the run should go on."""
        if not self._patience or step - self._best_step < self._patience:
            return ""  # The best step only rises, so there is no need to wait for the devices.
        self._best_step = int(last["best_step"])
        if step - self._best_step < self._patience:
            return ""
        return (
            f"the held-out loss was lowest at step {self._best_step}; "
            "a larger --config.train.patience goes on"
        )
