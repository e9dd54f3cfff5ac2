"""A folder per system, and the fixed table by which a model file finds its own."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io.audio import has_audio_suffix

_INSTRUMENTS = {
    "fader_rave": "FaderRaveInstrument",
    "harmonic": "HarmonicInstrument",
    "icgan": "IcganInstrument",
    "pcinr": "PcinrInstrument",
    "sound_model": "SoundModelInstrument",
    "tone_transfer": "ToneTransferInstrument",
}


def find_model(model: PathLike) -> Path:
    """The model file of a run folder, of a shipped instrument's name, or the file itself."""
    path, names = Path(model).expanduser(), shipped()
    if path.is_file() and has_audio_suffix(path):
        raise UserError(f"{path} is audio, not a model: name the model first, such as violin")
    if path.is_file():
        return path
    if (path / model_file.FILE_NAME).is_file():
        return path / model_file.FILE_NAME
    # A folder of recordings is often named after its instrument, and must not hide that.
    if str(model).casefold() in names and not (path / "checkpoints").is_dir():
        return names[str(model).casefold()]
    if path.is_dir():
        raise UserError(f"{path} holds no {model_file.FILE_NAME}: give a trained run's folder")
    raise UserError(
        f"no model at {path}: give a run folder, a .safetensors model file, "
        f"or one of {listed(names, most=12)}"
    )


def load(model: PathLike, *, descriptors: Mapping[str, Any] | None = None) -> Instrument:
    """Opens a shipped instrument by name, a run folder or a model file.

    A model file holds no code, so a Fader-RAVE that was trained with `descriptors` of your own
    needs them again in order to encode.
    """
    path = find_model(model)
    contents = model_file.read(path)
    if contents.system == model_file.JUDGE:
        raise UserError(f"{path} is a judge, not an instrument: give the run's folder")
    if contents.system not in _INSTRUMENTS:
        raise UserError(
            f"{path} is of the unknown system {contents.system!r}: upgrade neurosynth-jax"
        )
    module = importlib.import_module(f"{__name__}.{contents.system}.instrument")
    kind: type[Instrument] = getattr(module, _INSTRUMENTS[contents.system])
    try:
        settings = kind.settings_type(**contents.settings)
        hash(settings)  # Compilations are kept under them.
        expected = kind(settings, contents.weights, contents.about).expected_weights()
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise model_file.damaged(path, error) from None
    model_file.check_weights(path, contents.weights, expected)
    instrument = kind(settings, jax.device_put(contents.weights), contents.about)
    return instrument.with_descriptors(descriptors) if descriptors else instrument
