"""Networks, losses and optimisers by name, so that a config can choose them."""

import dataclasses
import functools
import importlib.metadata
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax

from neurosynth_jax.errors import UserError

Part = TypeVar("Part", bound=Callable[..., Any])
Options = tuple[tuple[str, Any], ...]  # The keys that a config adds for its parts.
_ENTRY_POINTS = "neurosynth_jax.parts"
_NEVER_GIVEN = ("name", "parent", "estimate", "target")
_parts: dict[str, Any] = {}
_ours: set[str] = set()


class UnknownPart(UserError):
    pass


def register_part(name: str, part: Part) -> Part:
    """Makes a Linen module's class, a loss or an optimiser's factory known to every config.

    A key that chooses a part then takes `name`. The part gets those values of the key's section
    that its signature names. Registering a name again replaces the part.
    """
    if not (isinstance(name, str) and name and callable(part)):
        raise UserError(f"cannot register {part!r:.40} as {name!r}: give a name and a function")
    if hasattr(part, "apply") and not isinstance(part, type):
        raise UserError(f"{name!r} is an instance: register its class, and put sizes in the config")
    is_ours = inspect.currentframe().f_back.f_globals["__name__"].startswith(__package__)  # type: ignore[union-attr]
    if name in _ours or (is_ours and name in _parts):
        raise UserError(f"{name!r} is a part of neurosynth-jax: give yours another name")
    if _parts.get(name, part) is not part:
        jax.clear_caches()  # Compilations are kept under settings, which hold only the name.
    _parts[name] = part
    _ours.update([name] * is_ours)
    return part


def find_part(key: str, name: str) -> Any:
    """The part that the config's `key` names: a registered one, or an optimiser of Optax."""
    if name not in _parts:
        for entry in importlib.metadata.entry_points(group=_ENTRY_POINTS, name=name):
            _parts[name] = entry.load()
    homes = map(
        importlib.import_module, ("optax", "optax.contrib") if key == "optimizer.name" else ()
    )
    part = _parts.get(name) or next((vars(x)[name] for x in homes if name in vars(x)), None)
    if part is None:
        raise UnknownPart(
            f"{key} is {name!r}, which is not registered: check the name, or first call "
            f"neurosynth_jax.register_part({name!r}, ...), or install a package with that entry "
            f"point in {_ENTRY_POINTS}"
        )
    return part


def outside_parts(values: Iterable[Any]) -> dict[str, Any]:
    """The users' own parts among those that a config's values name."""
    return {x: _parts[x] for x in values if isinstance(x, str) and x in _parts and x not in _ours}


def bind(key: str, name: str, values: Mapping[str, Any], *, arguments: int = 0) -> Any:
    """The part, with those `values` that it names after its first `arguments` parameters."""
    part = find_part(key, name)
    named = list(inspect.signature(part).parameters.values())[arguments:]
    given = {x.name: values[x.name] for x in named if x.name in values.keys() - _NEVER_GIVEN}
    for x in named:
        is_needed = x.default is x.empty and x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)
        if is_needed and x.name not in given:
            section = key.partition(".")[0]
            raise UserError(f"{key} is {name!r}, which needs {x.name}: add {section}.{x.name}")
    return functools.partial(part, **given)


def network(settings: Any, field: str, *, section: str = "model", **given: Any) -> Any:
    """The module that a field of the settings names. It may ask for any of them, or `settings`."""
    values = {x.name: getattr(settings, x.name) for x in dataclasses.fields(settings)}
    values |= dict(settings.options) | {"settings": settings} | given
    return module(f"{section}.{field}", getattr(settings, field), values)


def module(key: str, name: str, values: Mapping[str, Any]) -> Any:
    built = None
    if isinstance(getattr(part := find_part(key, name), "func", part), type):
        built = bind(key, name, values)(parent=None)
    if not hasattr(built, "apply"):
        raise UserError(f"{key} is {name!r}, which is no network: name a Linen module's class")
    return built


def checked(key: str, output: Any, shape: tuple[int, ...]) -> jax.Array:
    """A part's output, which would otherwise broadcast unnoticed if its shape were wrong."""
    if (actual := getattr(output, "shape", type(output).__name__)) != shape:
        raise UserError(f"the part in {key} returns {actual}: return an array of shape {shape}")
    return output


def reconstruction_loss(section: Any, **given: Any) -> Callable[..., jax.Array]:
    """The function of an estimate and a target that a config's `loss` section names."""
    name = section.reconstruction
    loss = bind("loss.reconstruction", name, dict(section) | given, arguments=2)
    return lambda estimate, target: checked("loss.reconstruction", loss(estimate, target), ())


def settings_of(kind: Any, section: Any, **changes: Any) -> Any:
    """A config's section as a dataclass, whose `options` take the keys that it has no field for."""
    values, fields = dict(section) | changes, {field.name for field in dataclasses.fields(kind)}
    options = tuple((key, as_tuples(x)) for key, x in sorted(values.items()) if key not in fields)
    return kind(**{key: as_tuples(values[key]) for key in fields & values.keys()}, options=options)


def as_tuples(value: Any) -> Any:
    """JSON has only lists, and settings must be hashable."""
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value
