"""Turn a folder of sounds into an instrument you can play."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neurosynth_jax.errors import AudioWarning, UserError
    from neurosynth_jax.instrument.base import Instrument
    from neurosynth_jax.instrument.controls import Control
    from neurosynth_jax.io.audio import read_audio, write_audio
    from neurosynth_jax.systems import load

# Nothing leaves the user's machine unasked. Each of these is read when its package is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # huggingface_hub and hf-xet
os.environ.setdefault("ENABLE_RUNTIME_UPTIME_TELEMETRY", "0")  # libtpu

__all__ = [
    "AudioWarning",
    "Control",
    "Instrument",
    "UserError",
    "load",
    "read_audio",
    "write_audio",
]

# Resolved on first use, so that `neurosynth --help` does not wait for JAX.
_HOMES = {
    "AudioWarning": "errors",
    "Control": "instrument.controls",
    "Instrument": "instrument.base",
    "UserError": "errors",
    "load": "systems",
    "read_audio": "io.audio",
    "write_audio": "io.audio",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
