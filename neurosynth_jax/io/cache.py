"""The folder for downloads, prepared data, compilations and analyses."""

import contextlib
import hashlib
import importlib.util
import math
import os
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from neurosynth_jax.errors import UserError, missing_extra
from neurosynth_jax.files import replacing

_EXTRA = ("array_record", "fsspec", "tensorflow_datasets")
# What can be computed again. Downloads and prepared data are never removed.
_EVICTABLE = ("compiled", "judges", "notes", "pitch", "sites")
_ENTRY = re.compile(r"[0-9a-f]{64}\.npz|.*-[0-9a-f]{64}-cache")
_DEFAULT_MB = 2048
_CHECKS_PER_FILL = 32
_unchecked_bytes = math.inf  # Written since the last `evict`.


def _root() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "neurosynth-jax")
    return Path(os.environ.get("NEUROSYNTH_CACHE") or default).expanduser()


def cache_folder(name: str) -> Path:
    folder = _root() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _limit_bytes() -> int:
    text = os.environ.get("NEUROSYNTH_CACHE_MB") or str(_DEFAULT_MB)
    if not text.isdecimal():
        raise UserError(f"NEUROSYNTH_CACHE_MB is {text!r}: give a whole number of megabytes")
    return int(text) * 2**20


def evict() -> None:
    """Removes the compilations and analyses that were used longest ago, down to the limit."""
    global _unchecked_bytes
    _unchecked_bytes, room, files = 0, _limit_bytes(), []
    for name in _EVICTABLE:
        with contextlib.suppress(OSError):
            for path in (_root() / name).iterdir():
                # The cache may be a folder that holds the user's own files too.
                if _ENTRY.fullmatch(path.name):
                    stat = path.stat()
                    files.append((max(stat.st_atime, stat.st_mtime), stat.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def keep_compilations() -> None:
    """Has JAX keep what it compiles, so that a repeated command starts quickly.

    Its own variables overrule this. It imports no JAX, which some commands never need.
    """
    evict()
    with contextlib.suppress(OSError):
        if os.access(folder := cache_folder("compiled"), os.W_OK):
            folder.chmod(0o700)  # JAX runs what it finds there. This fails in another's folder.
            for option, value in (
                ("jax_compilation_cache_dir", str(folder)),
                ("jax_persistent_cache_min_compile_time_secs", 0.2),
                # A GPU's tuning results would outlive the XLA that they were measured with.
                ("jax_persistent_cache_enable_xla_caches", "none"),
            ):
                if option.upper() not in os.environ:
                    os.environ[option.upper()] = str(value)
                    if jax := sys.modules.get("jax"):  # It read the variables when imported.
                        jax.config.update(option, value)


def remembered(
    folder: str, key: str, compute: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """`compute()`, once for each `key`. A cache that is damaged or read-only only costs time."""
    global _unchecked_bytes
    name = f"{hashlib.sha256(key.encode()).hexdigest()}.npz"
    with (
        contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        np.load(cache_folder(folder) / name) as stored,
    ):
        with contextlib.suppress(OSError):
            os.utime(_root() / folder / name)  # Not every disk records a read.
        return dict(stored)
    arrays = compute()
    if _unchecked_bytes > _limit_bytes() / _CHECKS_PER_FILL:
        evict()
    _unchecked_bytes += sum(array.nbytes for array in arrays.values())
    with (
        contextlib.suppress(OSError),
        replacing(cache_folder(folder) / name) as draft,
        draft.open("wb") as file,
    ):
        # NumPy 2.1 would store `allow_pickle` as an array. Loading refuses pickles anyway.
        np.savez(file, **arrays)  # type: ignore[arg-type]
    return arrays


def has_nsynth_extra() -> bool:
    return all(importlib.util.find_spec(package) for package in _EXTRA)


def require_nsynth_extra(purpose: str) -> None:
    if has_nsynth_extra():
        return
    if sys.platform == "win32":
        raise UserError(f"{purpose} needs array_record, which Windows lacks: run it under WSL")
    raise missing_extra(purpose, "nsynth")
