"""Orbax checkpoints of a training state."""

import contextlib
import io
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from neurosynth_jax.errors import UserError


class Checkpoints:
    """Keeps the two newest. Each appears whole or not at all. For one host to use alone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()  # Orbax rejects a relative path, but only when it saves.
        self._folder.mkdir(parents=True, exist_ok=True)
        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2,
            create=False,
            cleanup_tmp_directories=True,
            enable_async_checkpointing=False,
            multiprocessing_options=alone,
        )
        handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
        self._manager = ocp.CheckpointManager(self._folder, options=options, item_handlers=handler)

    @property
    def latest_step(self) -> int | None:
        return self._manager.latest_step()

    def save(self, step: int, state: Any) -> None:
        if step == self.latest_step:
            return
        try:
            with _without_tracebacks():
                self._manager.save(step, args=ocp.args.StandardSave(_by_path(state)), force=True)
        except (OSError, ValueError) as error:  # Tensorstore reports a full disk as ValueError.
            raise UserError(
                f"cannot save step {step} in {self._folder} ({str(error)[:120]}): make room and "
                "run the same command; earlier checkpoints are intact"
            ) from None

    def restore(self, template: Any) -> Any:
        """The newest state, in the structure of `template`."""
        step, wanted = self.latest_step, _by_path(template)
        try:
            found = self._manager.restore(step, args=ocp.args.StandardRestore(wanted))
            for name, array in wanted.items():
                if found[name].shape != array.shape:  # Orbax does not check NumPy templates.
                    raise ValueError(f"{name} has shape {found[name].shape}, not {array.shape}")
        except (OSError, ValueError, LookupError) as error:
            raise UserError(
                f"cannot read {self._folder / str(step)} ({str(error)[:120]}): "
                "move that folder away to go on from the checkpoint before it"
            ) from None
        return jax.tree.unflatten(jax.tree.structure(template), [found[name] for name in wanted])

    def close(self) -> None:
        self._manager.close()


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """A failed save prints one for each array, which would bury the error that it raises."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            try:
                yield
            except (OSError, ValueError):
                logging.getLogger("asyncio").addFilter(_not_from_orbax)
                time.sleep(1)  # The other arrays' writes fail a moment later.
                raise
    finally:
        logging.disable(disabled)


def _not_from_orbax(record: logging.LogRecord) -> bool:
    """An abandoned write logs its error when it is collected, which may be as late as the exit."""
    return "orbax" not in record.getMessage()


def _by_path(state: Any) -> dict[str, Any]:
    """Host arrays by name: a form that holds no class and no device layout."""
    leaves = jax.tree.leaves_with_path(jax.device_get(state))
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}
