"""Many sounds: folders, NSynth, SoundFonts, the built-in sounds, choosing and batching."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neurosynth_jax.datasets.crops import Dataset, load

__all__ = ["Dataset", "load"]


def __getattr__(name: str) -> Any:  # On first use, so that a command which lists files stays quick.
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.crops"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
