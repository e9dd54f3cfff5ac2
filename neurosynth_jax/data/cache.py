"""The folder for downloads and prepared data, and the packages that they need."""

import importlib.util
import os
from pathlib import Path

from neurosynth_jax.errors import UserError

_EXTRA = ("array_record", "fsspec", "grain", "tensorflow_datasets")


def cache_folder(name: str) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "neurosynth-jax")
    folder = Path(os.environ.get("NEUROSYNTH_CACHE") or default).expanduser() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def has_nsynth_extra() -> bool:
    return all(importlib.util.find_spec(package) for package in _EXTRA)


def require_nsynth_extra(purpose: str) -> None:
    if not has_nsynth_extra():
        raise UserError(f"{purpose} needs the nsynth extra: pip install '.[nsynth]'")
