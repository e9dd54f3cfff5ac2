"""A folder per system, and the table by which a model file finds its class."""

import dataclasses
import importlib
import importlib.metadata
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax

from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.model_file import SYSTEMS
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io.audio import has_audio_suffix
from neurosynth_jax.io.remote import fetch, is_remote
from neurosynth_jax.parts import UnknownPart, as_tuples
from neurosynth_jax.precision import in_32_bits

_ENTRY_POINTS = "neurosynth_jax.instruments"
_registered: dict[str, type[Instrument]] = {}
_own_systems: dict[str, Any] = {}
Kind = TypeVar("Kind", bound=type)


def register(kind: Kind) -> Kind:
    """Makes a subclass of your own known by its name. It works as a decorator.

    `train` then runs a `System`, and `load` opens the model files of an `Instrument`. For the
    `neurosynth` command to know the latter too, have your package name it as an entry point in
    the group `neurosynth_jax.instruments`, under the name of its `system`.
    """
    if isinstance(kind, type) and issubclass(kind, Instrument):
        _register_instrument(kind)
        return kind
    from neurosynth_jax.training.system import System  # Playing need not import the trainer.

    if not (isinstance(kind, type) and issubclass(kind, System)):
        raise UserError(
            f"{kind!r:.60} cannot be registered: give a subclass of Instrument or System"
        )
    if not isinstance(name := getattr(kind, "name", None), str) or name in (*SYSTEMS, "fit"):
        raise UserError(f"{kind.__name__}.name is {name!r}: set it to a name of your own")
    _own_systems[name] = kind
    return kind


def _register_instrument(kind: type[Instrument]) -> None:
    name, system = kind.__name__, getattr(kind, "system", None)
    if inspect.isabstract(kind):
        raise UserError(f"{name} lacks {listed(sorted(kind.__abstractmethods__))}: define them")
    if not isinstance(system, str) or system in (*SYSTEMS, model_file.JUDGE):
        raise UserError(f"{name}.system is {system!r}: set it to a name of your own")
    settings: Any = getattr(kind, "settings_type", None)
    if not dataclasses.is_dataclass(settings) or settings.__hash__ is None:
        raise UserError(f"{name}.settings_type is {settings!r}: set it to a frozen dataclass")
    _registered[system] = kind


def _our_class(system: str, role: str) -> Any:
    """A built-in system's class, such as `FaderRaveInstrument` in fader_rave/instrument.py."""
    module = importlib.import_module(f"{__name__}.{system}.{role}")
    return getattr(module, f"{system}_{role}".title().replace("_", ""))


def find_system(name: str) -> Any:
    """The `System` of that name, or None."""
    return _our_class(name, "system") if name in SYSTEMS else _own_systems.get(name)


def _find_class(system: str, path: Path) -> type[Instrument]:
    if system in SYSTEMS:
        return _our_class(system, "instrument")
    if system not in _registered:
        for entry in importlib.metadata.entry_points(group=_ENTRY_POINTS, name=system):
            try:
                register(entry.load())
            except (ImportError, AttributeError) as error:
                raise UserError(f"cannot import {entry.value} ({error}): reinstall it") from None
    if system not in _registered:
        raise UserError(
            f"{path} is of the unknown system {system!r}: install or register the class that "
            "made it, or upgrade neurosynth-jax"
        )
    return _registered[system]


def find_model(model: PathLike) -> Path:
    """The model file of a run folder, of a shipped instrument's name, or the file itself."""
    if is_remote(model):
        is_file = str(model).endswith(".safetensors")
        return fetch(str(model) if is_file else f"{str(model).rstrip('/')}/{model_file.FILE_NAME}")
    path, names = Path(model).expanduser(), shipped()
    if path.is_file() and has_audio_suffix(path):
        raise UserError(f"{path} is audio, not a model: name the model first")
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
        f"or one of {listed(names, most=len(names))}"
    )


@in_32_bits
def load(model: PathLike, *, descriptors: Mapping[str, Any] | None = None) -> Instrument:
    """Opens a shipped instrument by name, a run folder or a model file.

    A model file holds no code, so a model that was trained with `descriptors` of your own
    needs them again in order to encode.
    """
    path = find_model(model)
    contents = model_file.read(path)
    if contents.system == model_file.JUDGE:
        raise UserError(f"{path} is a judge, not an instrument: give the run's folder")
    kind = _find_class(contents.system, path)
    try:
        settings = kind.settings_type(**{k: as_tuples(x) for k, x in contents.settings.items()})
        hash(settings)  # Compilations are kept under them.
        expected = kind(settings, contents.weights, contents.about).expected_weights()
    except UnknownPart as error:
        raise UnknownPart(f"{path}: {error}") from None
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise model_file.damaged(path, error) from None
    model_file.check_weights(path, contents.weights, expected)
    instrument = kind(settings, jax.device_put(contents.weights), contents.about)
    return instrument.with_descriptors(descriptors) if descriptors else instrument
