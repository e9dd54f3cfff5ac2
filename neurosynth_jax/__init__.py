"""Neural audio synthesis in JAX: pure parts, published systems, and instruments to play."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neurosynth_jax import datasets, dsp, losses, metrics, nn
    from neurosynth_jax.analysis.restoration import repair
    from neurosynth_jax.errors import AudioWarning, UserError
    from neurosynth_jax.evaluation.report import Pair
    from neurosynth_jax.evaluation.results import Evaluation
    from neurosynth_jax.export.folder import export_onnx
    from neurosynth_jax.instrument.base import Instrument
    from neurosynth_jax.instrument.capabilities import Encoding
    from neurosynth_jax.instrument.code_file import Code, read_code, write_code
    from neurosynth_jax.instrument.controls import Control
    from neurosynth_jax.instrument.playback import play
    from neurosynth_jax.io.audio import read_audio, write_audio
    from neurosynth_jax.optim.inversion import invert
    from neurosynth_jax.parts import register_part
    from neurosynth_jax.systems import load, register
    from neurosynth_jax.training.configs import load_config
    from neurosynth_jax.training.fitting import fit
    from neurosynth_jax.training.loop import Stage
    from neurosynth_jax.training.store import Preview
    from neurosynth_jax.training.study import study
    from neurosynth_jax.training.system import System
    from neurosynth_jax.training.train import train

# Nothing leaves the user's machine unasked. Each of these is read when its package is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # huggingface_hub and hf-xet
os.environ.setdefault("ENABLE_RUNTIME_UPTIME_TELEMETRY", "0")  # libtpu

__all__ = [
    "AudioWarning", "Code", "Control", "Encoding", "Evaluation", "Instrument", "Pair", "Preview",
    "Stage", "System", "UserError", "datasets", "dsp", "export_onnx", "fit", "invert", "load",
    "load_config", "losses", "metrics", "nn", "play", "read_audio", "read_code", "register",
    "register_part", "repair", "study", "train", "write_audio", "write_code",
]  # fmt: skip

# Resolved on first use, so that `neurosynth --help` does not wait for JAX.
_HOMES = {
    "AudioWarning": "errors",
    "Code": "instrument.code_file",
    "Control": "instrument.controls",
    "Encoding": "instrument.capabilities",
    "Evaluation": "evaluation.results",
    "Instrument": "instrument.base",
    "Pair": "evaluation.report",
    "Preview": "training.store",
    "Stage": "training.loop",
    "System": "training.system",
    "UserError": "errors",
    "export_onnx": "export.folder",
    "fit": "training.fitting",
    "invert": "optim.inversion",
    "load": "systems",
    "load_config": "training.configs",
    "play": "instrument.playback",
    "read_audio": "io.audio",
    "read_code": "instrument.code_file",
    "register": "systems",
    "register_part": "parts",
    "repair": "analysis.restoration",
    "study": "training.study",
    "train": "training.train",
    "write_audio": "io.audio",
    "write_code": "instrument.code_file",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
