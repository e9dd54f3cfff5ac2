"""Config files: finding one, choosing its preset and variants, and overriding its values."""

import ast
import dataclasses
import json
import math
import runpy
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from neurosynth_jax.errors import UserError, listed, unknown

__all__ = ["load_config"]

PRESETS = ("test", "quick", "cpu", "paper")
_INSTALLED = Path(__file__).parents[2] / "configs"


def parse_words(
    words: str, variants: Iterable[str] = (), *, exclusive: Iterable[str] = ()
) -> tuple[str, list[str]]:
    """The preset and the variants that the words after a config's colon name."""
    variants = list(variants)
    given = [word.strip() for word in words.split(",") if word.strip()]
    for word in given:
        if word not in (*PRESETS, *variants):
            raise unknown("preset or variant", word, (*PRESETS, *variants))
    presets = [word for word in given if word in PRESETS]
    if len(presets) > 1:
        raise UserError(f"{listed(presets)} are all presets: name one")
    if len(rivals := [word for word in exclusive if word in given]) > 1:
        raise UserError(f"{listed(rivals)} exclude each other: name one")
    return (presets[0] if presets else "quick"), [word for word in variants if word in given]


def section(defaults: Any, *, without: Collection[str] = ()) -> dict[str, Any]:
    """A part of a config from a dataclass, `without` the fields that the data decides."""
    return {name: x for name, x in dataclasses.asdict(defaults).items() if name not in without}


def assemble(
    preset: str, variants: Iterable[str], sections: Mapping[str, Any], *changes: Mapping[str, Any]
) -> ConfigDict:
    """A config of `sections` and a seed, overridden by each of `changes` in turn."""
    config = ConfigDict({"preset": preset, "variants": tuple(variants), "seed": 0, **sections})
    for overrides in changes:
        override(config, overrides)
    return config


def load_config(spec: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads `FILE[:words]`, or the installed config of that name if there is no such file."""
    path, words = split_spec(spec)
    if not path.is_file():
        installed = sorted(p.name for p in _INSTALLED.glob("[!_]*.py"))
        name = path.name if path.suffix else f"{path.name}.py"
        if name not in installed:
            raise UserError(f"no config at {path}: the installed ones are {listed(installed)}")
        path = _INSTALLED / name
    get_config = runpy.run_path(str(path)).get("get_config") if path.suffix == ".py" else None
    if get_config is None:
        raise UserError(
            f"{path} is not a config: give a Python file that defines get_config(words)"
        )
    config = get_config(words)
    override(config, overrides or {})
    return config.lock()


def shareable(config: ConfigDict) -> dict[str, Any]:
    """The config as a model file records it."""
    record = json.loads(config.to_json())
    record["train"] = {"batch_size": config.train.batch_size}  # The rest leaves no trace.
    record.pop("judge", None)  # Nor does this, which may name a folder.
    # A model gets shared; the folders above the data are nobody else's business.
    record["data"] |= {key: Path(record["data"][key]).name for key in ("source", "notes")}
    return record


def config_name(spec: str) -> str:
    return split_spec(spec)[0].stem


def override(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Sets dotted keys. Text is parsed as the type of the value that it replaces."""
    current = traverse_util.flatten_dict(config.to_dict(), sep=".")
    for key, value in overrides.items():
        if key not in current:
            raise unknown("config key", key, current)
        if key in ("preset", "variants"):
            raise UserError(f"config.{key} is only a record: write --config=FILE:{value}")
        parsed = _parse(key, value, current[key]) if isinstance(value, str) else value
        config.update_from_flattened_dict({key: parsed})


def split_spec(spec: str) -> tuple[Path, str]:
    """The file and the words of `FILE[:words]`."""
    path, colon, words = spec.rpartition(":")
    if not colon or "/" in words or "\\" in words:  # A drive letter's colon is part of the path.
        path, words = spec, ""
    return Path(path).expanduser(), words


def _parse(key: str, text: str, old: Any) -> Any:
    if isinstance(old, str):
        return text
    if isinstance(old, tuple):
        items = [item.strip(" '\"") for item in text.strip("()[] ").split(",")]
        like = old[0] if old else 0 if all(item.isdecimal() for item in items if item) else ""
        return tuple(_parse(key, item, like) for item in items if item)
    try:
        value = ast.literal_eval(text.strip().capitalize())
    except (ValueError, SyntaxError):
        value = None
    if isinstance(old, bool):
        wanted, fits = "true or false", value in (True, False)
    else:
        wanted = "a whole number" if isinstance(old, int) else "a number"
        fits = type(value) in (int, float) and math.isfinite(value) and type(old)(value) == value
    if not fits:
        raise UserError(f"config.{key} is {text!r}: give {wanted}")
    return type(old)(value)
