"""A folder per system, and the fixed table by which a model file finds its own."""

import importlib
from pathlib import Path

import jax

from neurosynth_jax.errors import UserError
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument

_INSTRUMENTS = {"pcinr": "PcinrInstrument"}


def load(model: PathLike) -> Instrument:
    """Opens a run folder or a model file as an instrument."""
    path = Path(model).expanduser()
    if path.is_dir():
        if not (path / model_file.FILE_NAME).is_file():
            raise UserError(f"{path} holds no {model_file.FILE_NAME}: give a trained run's folder")
        path /= model_file.FILE_NAME
    elif not path.is_file():
        raise UserError(f"no model at {path}: give a run folder or a .safetensors model file")
    contents = model_file.read(path)
    if contents.system not in _INSTRUMENTS:
        raise UserError(
            f"{path} is of the unknown system {contents.system!r}: upgrade neurosynth-jax"
        )
    module = importlib.import_module(f"{__name__}.{contents.system}.instrument")
    kind: type[Instrument] = getattr(module, _INSTRUMENTS[contents.system])
    try:
        settings = kind.settings_type(**contents.settings)
        expected = kind(settings, contents.weights, contents.about).expected_weights()
    except (ValueError, TypeError, LookupError) as error:
        raise model_file.damaged(path, error) from None
    model_file.check_weights(path, contents.weights, expected)
    return kind(settings, jax.device_put(contents.weights), contents.about)
