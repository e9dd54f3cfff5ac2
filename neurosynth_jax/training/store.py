"""What the loop keeps on disk while it trains. Every host calls it; the leader does the writing."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neurosynth_jax.errors import Diverged
from neurosynth_jax.training import buckets, hosts
from neurosynth_jax.training.checkpoints import Checkpoints, to_numpy
from neurosynth_jax.training.journal import Journal


@dataclasses.dataclass(frozen=True)
class Preview:
    """Audio [samples] by name for TensorBoard, and any measures that join the curves."""

    sounds: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scalars: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sample_rate: int = 0  # The trainer fills in the data's.


class NoStore:
    """Keeps nothing, and only checks that a run stays finite."""

    _saved_step = 0

    def resume(self, state: Any) -> tuple[Any, int]:
        self._unbounded = [np.isinf(to_numpy(leaf)).any() for leaf in jax.tree.leaves(state)]
        return hosts.from_leader(state), 0

    def log(self, step: int, stage: str, scalars: Mapping[str, float]) -> None:
        pass

    def log_preview(self, step: int, stage: str, make: Callable[[], Preview]) -> None:
        pass

    def save(self, state: Any, step: int) -> None:
        # What began as infinite may stay so, such as the best loss that an optimiser has seen.
        leaves = zip(map(to_numpy, jax.tree.leaves(state)), self._unbounded, strict=True)
        bounded = [leaf[~np.isinf(leaf)] if unbounded else leaf for leaf, unbounded in leaves]
        self.check_finite({"the state": bounded}, step)

    def check_finite(self, values: Mapping[str, Any], step: int) -> None:
        for name, tree in values.items():
            if not all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(tree)):
                saved = self._saved_step
                kept = f"the checkpoint of step {saved} is intact" if saved else "nothing was saved"
                raise Diverged(
                    f"{name} is not finite at step {step}, and {kept}: "
                    "try a lower learning rate in a new run"
                )

    def close(self) -> None:
        pass


class Store(NoStore):
    def __init__(self, workdir: Path, on_checkpoint: Callable[[Any, int], None]) -> None:
        self._workdir, self._on_checkpoint = workdir, on_checkpoint
        self._closing = contextlib.ExitStack()

    def resume(self, state: Any) -> tuple[Any, int]:
        """The newest saved state and its step, or else `state` and 0."""
        state, _ = super().resume(state)

        def restore() -> int:
            nonlocal state
            self._checkpoints = Checkpoints(self._workdir / "checkpoints")
            if self._checkpoints.latest_step:
                state = self._checkpoints.restore(state)
            step = self._checkpoints.latest_step or 0
            self._journal = Journal(self._workdir, step=step)
            self._closing.callback(self._journal.close)
            return step

        self._saved_step = hosts.on_leader(restore)
        return hosts.from_leader(state), self._saved_step

    def log(self, step: int, stage: str, scalars: Mapping[str, float]) -> None:
        hosts.on_leader(lambda: self._journal.scalars(step, stage, scalars))

    def log_preview(self, step: int, stage: str, make: Callable[[], Preview]) -> None:
        def write() -> None:
            preview = make()
            self.check_finite(preview.scalars, step)
            if preview.scalars:
                self._journal.scalars(step, stage, preview.scalars)
            self._journal.audio(step, preview.sounds, sample_rate=preview.sample_rate)

        hosts.on_leader(write)

    def save(self, state: Any, step: int) -> None:
        def write() -> None:
            NoStore.save(self, state, step)
            self._checkpoints.save(step, state)
            self._on_checkpoint(state, step)
            self._journal.flush()
            buckets.upload()

        hosts.on_leader(write)
        self._saved_step = step

    def close(self) -> None:
        self._closing.close()
