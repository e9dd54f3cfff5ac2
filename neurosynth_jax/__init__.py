"""Neural audio synthesis in JAX: pure parts, published systems, and instruments to play."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from neurosynth_jax import compat

if TYPE_CHECKING:
    from neurosynth_jax import dsp, losses, metrics, nn
    from neurosynth_jax.errors import AudioWarning, UserError
    from neurosynth_jax.export.folder import export_onnx
    from neurosynth_jax.instrument.base import Instrument
    from neurosynth_jax.instrument.capabilities import Encoding
    from neurosynth_jax.instrument.controls import Control
    from neurosynth_jax.instrument.playback import play
    from neurosynth_jax.io.audio import read_audio, write_audio
    from neurosynth_jax.systems import load, register
    from neurosynth_jax.training.fitting import fit
    from neurosynth_jax.training.inversion import invert

# Nothing leaves the user's machine unasked. Each of these is read when its package is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # huggingface_hub and hf-xet
os.environ.setdefault("ENABLE_RUNTIME_UPTIME_TELEMETRY", "0")  # libtpu

compat.keep_former_modules()

__all__ = [
    "AudioWarning", "Control", "Encoding", "Instrument", "UserError", "dsp", "export_onnx", "fit",
    "invert", "load", "losses", "metrics", "nn", "play", "read_audio", "register", "write_audio",
]  # fmt: skip

# Resolved on first use, so that `neurosynth --help` does not wait for JAX.
_HOMES = {
    "AudioWarning": "errors",
    "Control": "instrument.controls",
    "Encoding": "instrument.capabilities",
    "Instrument": "instrument.base",
    "UserError": "errors",
    "export_onnx": "export.folder",
    "fit": "training.fitting",
    "invert": "training.inversion",
    "load": "systems",
    "play": "instrument.playback",
    "read_audio": "io.audio",
    "register": "systems",
    "write_audio": "io.audio",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
