"""Orbax checkpoints of a training state.

Orbax never sees the run's folder. It reads a path as a pattern, and so loses its manifest under
a name with brackets, and it refuses or misplaces several other legal names. It works in a
temporary folder instead, and whole checkpoints are copied to and from there.
"""

import contextlib
import io
import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from neurosynth_jax.errors import UserError, is_disk_full, warn
from neurosynth_jax.instrument import model_file

_KEPT = 2
_PLAIN_PATH = re.compile(r"([A-Za-z]:)?(/[\w~+ -][\w.~+ -]*)+", re.ASCII)
_UNFINISHED = re.compile(r"\d+\.(part|orbax-checkpoint-tmp.*)")
_MANIFEST = "manifest.ocdbt"
_FAILURES = (OSError, ValueError, LookupError)  # Tensorstore reports a full disk as ValueError.


class Checkpoints:
    """Keeps the two newest. Each appears whole or not at all. For one host to use alone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._folder.mkdir(parents=True, exist_ok=True)
        self._has_read_back = False
        for entry in self._folder.iterdir():
            if _UNFINISHED.fullmatch(entry.name):
                shutil.rmtree(entry, ignore_errors=True)

    def _steps(self) -> list[int]:
        return sorted(int(x.name) for x in self._folder.iterdir() if x.name.isdecimal())

    @property
    def latest_step(self) -> int | None:
        return max(self._steps(), default=None)

    def save(self, step: int, state: Any) -> None:
        """The first save is read back, so that storage which loses it is found at once."""
        if step == self.latest_step:
            return
        arrays, draft = _by_path(state), self._folder / f"{step}.part"
        try:
            with _scratch() as scratch:
                with _without_tracebacks(), _manager(scratch) as manager:
                    manager.save(step, args=ocp.args.StandardSave(arrays), force=True)
                _copy(scratch / str(step), draft, sync=True)
            if not self._has_read_back:
                self._read_back(draft, arrays)
            draft.rename(draft.with_suffix(""))
        except UserError:
            raise
        except _FAILURES as error:
            raise UserError(
                f"cannot save step {step} in {self._folder} ({str(error)[:120]}): make room there "
                f"and in {tempfile.gettempdir()}, and run the same command; earlier checkpoints "
                "are intact"
            ) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        for old in self._steps()[:-_KEPT]:
            # Renamed first, so that a kill leaves no half of a checkpoint under a step's name.
            with contextlib.suppress(OSError):
                shutil.rmtree((self._folder / str(old)).rename(self._folder / f"{old}.part"))

    def _read_back(self, saved: Path, arrays: dict[str, Any]) -> None:
        try:
            found = _read(saved, arrays)
            if any(found[name].tobytes() != array.tobytes() for name, array in arrays.items()):
                raise ValueError("its values have changed")
        except _FAILURES as error:
            raise UserError(
                f"a checkpoint in {self._folder} does not read back ({str(error)[:120]}), so this "
                "run could never be resumed: choose a --workdir on another disk"
            ) from None
        self._has_read_back = True

    def restore(self, template: Any) -> Any:
        """The newest state, in the structure of `template`."""
        saved, wanted = self._folder / str(self.latest_step), _by_path(template)
        model = self._folder.with_name(model_file.FILE_NAME)
        intact = f"; the model in {model} is intact" if model.is_file() else ""
        spoiled = not (saved / "default" / _MANIFEST).exists()
        cause = f"it has no {_MANIFEST}, which Orbax omits under a folder with [ ] in its name"
        try:
            found = _read(saved, wanted)
        except _FAILURES as error:
            if is_disk_full(error):
                raise UserError(
                    f"cannot copy {saved} to {tempfile.gettempdir()}, where it is read: make room "
                    "there, and run the same command; the checkpoints are intact"
                ) from None
            raise UserError(
                f"cannot read {saved} ({cause if spoiled else str(error)[:120]}): "
                f"move that folder away to go on from the checkpoint before it{intact}"
            ) from None
        if spoiled:
            warn(f"{saved} was spoiled: {cause}. Its arrays were recovered{intact}")
        return jax.tree.unflatten(jax.tree.structure(template), [found[name] for name in wanted])


def _read(saved: Path, wanted: dict[str, Any]) -> dict[str, np.ndarray]:
    with _scratch() as scratch:
        _copy(saved, scratch / "1")
        item = scratch / "1" / "default"
        if not (item / _MANIFEST).exists() and (own := next(item.glob("ocdbt.process_*"), None)):
            _copy(own, item)  # The manifest only merges the hosts' databases, and there is one.
        with _without_tracebacks(), _manager(scratch) as manager:
            found = manager.restore(1, args=ocp.args.StandardRestore(wanted))
    for name, array in wanted.items():
        if found[name].shape != array.shape:  # Orbax does not check NumPy templates.
            raise ValueError(f"{name} has shape {found[name].shape}, not {array.shape}")
    return found


def _manager(folder: Path) -> contextlib.closing[ocp.CheckpointManager]:
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    options = ocp.CheckpointManagerOptions(
        create=False, enable_async_checkpointing=False, multiprocessing_options=alone
    )
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
    return contextlib.closing(ocp.CheckpointManager(folder, options=options, item_handlers=handler))


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    """A temporary folder, with a plain path if the system offers one."""
    places = [Path(place).resolve() for place in (tempfile.gettempdir(), "/tmp", "/var/tmp")]
    plain = (x for x in places if _PLAIN_PATH.fullmatch(x.as_posix()) and os.access(x, os.W_OK))
    parent = next(plain, places[0])
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _copy(source: Path, target: Path, *, sync: bool = False) -> None:
    """Contents alone, since a mounted drive may refuse times and permissions."""
    target.mkdir(exist_ok=True)
    for entry in source.iterdir():
        if entry.is_dir():
            _copy(entry, target / entry.name, sync=sync)
            continue
        with entry.open("rb") as original, (target / entry.name).open("wb") as copy:
            shutil.copyfileobj(original, copy)
            if sync:
                copy.flush()
                os.fsync(copy.fileno())


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """A failure prints one for each array, which would bury the error that it raises."""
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
    return {
        jax.tree_util.keystr(path, simple=True, separator="-"): np.asarray(leaf)
        for path, leaf in leaves
    }
