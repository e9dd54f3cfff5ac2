"""The folder for downloads and prepared data, and the packages that they need."""

import contextlib
import hashlib
import importlib.util
import os
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from neurosynth_jax.errors import UserError
from neurosynth_jax.files import replacing

_EXTRA = ("array_record", "fsspec", "grain", "tensorflow_datasets")


def cache_folder(name: str) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "neurosynth-jax")
    folder = Path(os.environ.get("NEUROSYNTH_CACHE") or default).expanduser() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def keep_compilations() -> None:
    """Has JAX keep what it compiles, so that a repeated command starts quickly.

    Its own variables overrule this. It imports no JAX, which some commands never need.
    """
    with contextlib.suppress(OSError):
        if os.access(folder := cache_folder("compiled"), os.W_OK):
            for option, value in (
                ("jax_compilation_cache_dir", str(folder)),
                ("jax_persistent_cache_min_compile_time_secs", 0.2),
            ):
                if option.upper() not in os.environ:
                    os.environ[option.upper()] = str(value)
                    if jax := sys.modules.get("jax"):  # It read the variables when imported.
                        jax.config.update(option, value)


def remembered(
    folder: str, key: str, compute: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """`compute()`, once for each `key`. A cache that is damaged or read-only only costs time."""
    name = f"{hashlib.sha256(key.encode()).hexdigest()}.npz"
    with (
        contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        np.load(cache_folder(folder) / name) as stored,
    ):
        return dict(stored)
    arrays = compute()
    with (
        contextlib.suppress(OSError),
        replacing(cache_folder(folder) / name) as draft,
        draft.open("wb") as file,
    ):
        np.savez(file, allow_pickle=False, **arrays)
    return arrays


def has_nsynth_extra() -> bool:
    return all(importlib.util.find_spec(package) for package in _EXTRA)


def require_nsynth_extra(purpose: str) -> None:
    if not has_nsynth_extra():
        raise UserError(f"{purpose} needs the nsynth extra: pip install '.[nsynth]'")
