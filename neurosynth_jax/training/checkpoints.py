"""Orbax checkpoints of a training state.

Orbax never sees the run's folder. It reads a path as a pattern, and so loses its manifest under
a name with brackets, and it refuses or misplaces several other legal names. It works in a
temporary folder instead, and whole checkpoints are copied to and from there.
"""

import contextlib
import hashlib
import io
import json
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
from neurosynth_jax.files import write_json
from neurosynth_jax.instrument import model_file
from neurosynth_jax.training import migrations

_KEPT = 2
_PLAIN_PATH = re.compile(r"([A-Za-z]:)?(/[\w~+ -][\w.~+ -]*)+", re.ASCII)
_UNFINISHED = re.compile(r"\d+\.(part|orbax-checkpoint-tmp.*)")
CHECKSUMS = "checksums.json"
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

    @property
    def latest_step(self) -> int | None:
        return max(saved_steps(self._folder), default=None)

    def save(self, step: int, state: Any) -> None:
        """The first save is read back, so that storage which loses it is found at once."""
        if step == self.latest_step:
            return
        arrays, draft = _by_path(state), self._folder / f"{step}.part"
        try:
            with _scratch() as scratch:
                with _without_tracebacks(), _manager(scratch) as manager:
                    manager.save(step, args=ocp.args.StandardSave(_stored(arrays)), force=True)
                write_json(scratch / str(step) / CHECKSUMS, _checksums(scratch / str(step)))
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
        for old in saved_steps(self._folder)[:-_KEPT]:
            # Renamed first, so that a kill leaves no half of a checkpoint under a step's name.
            with contextlib.suppress(OSError):
                shutil.rmtree((self._folder / str(old)).rename(self._folder / f"{old}.part"))

    def _read_back(self, saved: Path, arrays: dict[str, Any]) -> None:
        try:
            _read(saved, arrays)
        except _FAILURES as error:
            raise UserError(
                f"a checkpoint in {self._folder} does not read back ({str(error)[:120]}), so this "
                "run could never be resumed: choose a --workdir on another disk"
            ) from None
        self._has_read_back = True

    def restore(self, template: Any) -> Any:
        """The newest state that is whole, in the structure of `template`.

        Damaged ones after it are set aside, so that `latest_step` is then its step.
        """
        wanted, causes = _by_path(template), {}
        for step in reversed(saved_steps(self._folder)):
            saved = self._folder / str(step)
            try:
                arrays = _read(saved, wanted)
            except _FAILURES as error:
                if is_disk_full(error):
                    raise UserError(
                        f"cannot copy {saved} to {tempfile.gettempdir()}, where it is read: make "
                        "room there, and run the same command; the checkpoints are intact"
                    ) from None
                causes[saved] = str(error)[:120]
                continue
            for damaged, cause in causes.items():
                warn(f"{damaged} is damaged ({cause}), so the run goes on from step {step}")
                shutil.rmtree(aside := damaged.with_suffix(".damaged"), ignore_errors=True)
                damaged.rename(aside)
            leaves, structure = jax.tree.flatten(template)
            return jax.tree.unflatten(structure, map(from_numpy, leaves, map(arrays.get, wanted)))
        model = self._folder.with_name(model_file.FILE_NAME)
        raise UserError(
            "cannot read {} ({}) or any checkpoint before it: ".format(*next(iter(causes.items())))
            + f"move {self._folder} away to train again"
            + (f"; the model in {model} is intact" if model.is_file() else "")
        )


def saved_steps(folder: Path) -> list[int]:
    return sorted(int(entry.name) for entry in folder.glob("*") if entry.name.isdecimal())


def _checksums(folder: Path) -> dict[str, str]:
    """The SHA-256 of each file."""
    digests = {}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != CHECKSUMS:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
            digests[path.relative_to(folder).as_posix()] = digest.hexdigest()
    return digests


def _read(saved: Path, wanted: dict[str, Any]) -> dict[str, np.ndarray]:
    with _scratch() as scratch:
        _copy(saved, copy := scratch / "1")
        if is_current := (copy / CHECKSUMS).exists():
            expected = json.loads((copy / CHECKSUMS).read_bytes())
            if expected.items() - _checksums(copy).items():
                raise ValueError("a checksum is wrong")
        else:
            migrations.mend_checkpoint_folder(copy)
        with _without_tracebacks(), _manager(scratch) as manager:
            arrays = manager.restore(1, args=ocp.args.StandardRestore())
    if not is_current:
        arrays = migrations.upgrade_checkpoint(arrays, wanted, int(saved.name))
    for name, array in wanted.items():
        if array.size and np.shape(arrays[name]) != array.shape:
            raise ValueError(f"{name} has shape {np.shape(arrays[name])}, not {array.shape}")
    return {name: np.asarray(arrays[name], x.dtype) if x.size else x for name, x in wanted.items()}


def _stored(arrays: dict[str, Any]) -> dict[str, Any]:
    """Orbax refuses an empty array, and an empty tree."""
    return {name: array for name, array in arrays.items() if array.size} or {"none": np.zeros(1)}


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


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_numpy(leaf: Any) -> np.ndarray:
    """An array on the host, and of a random key its bits."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def from_numpy(like: Any, array: Any) -> Any:
    """The inverse of `to_numpy`."""
    if not _is_key(like):
        return array
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))


def _by_path(state: Any) -> dict[str, Any]:
    """Host arrays by name: a form that holds no class and no device layout."""
    arrays: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(state):
        name = jax.tree_util.keystr(path, simple=True, separator="-")
        while name in arrays:  # As with {"a-b": x, "a": {"b": y}}.
            name += "+"
        arrays[name] = to_numpy(leaf)
    return arrays
