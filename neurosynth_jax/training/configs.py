"""Config files: finding one, choosing its preset and variants, and overriding its values."""

import ast
import copy
import dataclasses
import functools
import json
import math
import runpy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import DATA_DEFAULTS
from neurosynth_jax.errors import UserError, listed, unknown
from neurosynth_jax.instrument.model_file import SYSTEMS
from neurosynth_jax.training import migrations

__all__ = ["build_config", "load_config"]

PRESETS = ("test", "quick", "cpu", "accelerator", "paper")
INSTALLED = Path(__file__).parents[2] / "configs"
TRAIN_DEFAULTS = {
    "steps": 1000,
    "batch_size": 8,
    "precision": "auto",
    "log_every": 10,
    "preview_every": 250,
    "checkpoint_seconds": 60.0,
}
# What a system of one's own gets where its config is silent.
DEFAULTS = {
    "seed": 0,
    "preset": "own",
    "variants": (),
    "examples.seconds": 1.0,
    "split.validation": 0.1,
    "optimizer.name": "adam",
    "optimizer.learning_rate": 1e-3,
    "train.review_every": 100,
    "train.patience": 0,
    **{f"data.{key}": x for key, x in DATA_DEFAULTS.items()},
    **{f"train.{key}": x for key, x in TRAIN_DEFAULTS.items()},
}


@dataclasses.dataclass
class _Origin:
    """What the config file says, which tells its values from those that the user chose."""

    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    overridden: set[str] = dataclasses.field(default_factory=set)
    variants: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    exclusive: Sequence[Collection[str]] = ()
    schedule: Sequence[str] = ()
    reload: Callable[[str], ConfigDict] | None = None  # The config for other words.
    study: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # The file's `STUDY`.


class Config(ConfigDict):
    """A `ConfigDict` that keeps its `_Origin` when it is copied."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Config":
        copied = Config()
        copied.__dict__.update(copy.deepcopy(vars(self), memo))  # The base class drops the origin.
        return copied

    def __getstate__(self) -> dict[str, Any]:
        """Without the origin, whose variants may be functions that cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_origin"}


def _origin(config: ConfigDict) -> _Origin:
    return vars(config).setdefault("_origin", _Origin())


def build_config(
    words: str,
    paper: Mapping[str, Any],
    presets: Mapping[str, Mapping[str, Any]],
    variants: Mapping[str, Any] | None = None,
    *,
    exclusive: Sequence[Collection[str]] = (),
    schedule: Sequence[str] = (),
) -> ConfigDict:
    """What a config file's `get_config` returns.

    Args:
        words: What follows the file's colon, such as `cpu,wide`. The default preset is `quick`.
        paper: Every value, in nested dicts.
        presets: For each of `PRESETS`, the dotted keys that it changes.
        variants: The same for each variant, or a function from the config so far to that.
        exclusive: Groups of variants, of which at most one each may be named.
        schedule: Keys that count steps, and grow in proportion when `train.steps` is raised.
    """
    variants = variants or {}
    given = [word.strip() for word in words.split(",") if word.strip()]
    for word in given:
        if word not in (*presets, *variants):
            raise unknown("preset or variant", word, (*presets, *variants))
    preset, *others = [word for word in given if word in presets] or ["quick"]
    if others:
        raise UserError(f"{listed([preset, *others])} are all presets: name one")
    config = Config({"preset": preset, "variants": (), **paper})
    options = {"variants": variants, "exclusive": exclusive, "schedule": schedule}
    reload = functools.partial(build_config, paper=paper, presets=presets, **options)  # type: ignore[arg-type]
    origin = _Origin(flatten(config), set(), variants, exclusive, schedule, reload)
    object.__setattr__(config, "_origin", origin)  # Not as a key.
    set_defaults(config, presets[preset])
    for name in variants:
        if name in given:
            apply_variant(config, name)
    return config


def apply_variant(config: ConfigDict, name: str) -> None:
    origin = _origin(config)
    if name not in origin.variants:
        raise unknown("variant", name, origin.variants)
    config.variants = origin.values["variants"] = (*config.variants, name)
    for group in origin.exclusive:
        if len(named := [variant for variant in config.variants if variant in group]) > 1:
            raise UserError(f"{listed(named)} exclude each other: name one")
    changes = origin.variants[name]
    set_defaults(config, changes(config) if callable(changes) else changes)


def complete(config: ConfigDict) -> None:
    """Adds the keys that a config of one's own may leave out."""
    add_missing(config, migrations.later_keys(flatten(config)))
    if "system" not in config:
        raise UserError("the config has no system: add one, such as 'system': 'pcinr'")
    add_missing(config, {"train.precision": "auto"} if config.system in SYSTEMS else DEFAULTS)


def copy_of(config: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    return (
        copy.deepcopy(config)
        if isinstance(config, Config)
        else Config(ConfigDict(config).to_dict())
    )


def with_variants(config: ConfigDict, names: Iterable[str]) -> ConfigDict:
    """The config as its file gives it with these variants too, and what the user has set."""
    origin, missing = _origin(config), [x for x in names if x not in config.variants]
    if not missing or origin.reload is None:
        return config
    current, chosen = flatten(config), chosen_keys(config)
    wider = origin.reload(",".join([config.preset, *config.variants, *missing]))
    add_missing(wider, {key: current[key] for key in chosen})
    override(wider, {key: current[key] for key in chosen})
    return wider


def add_missing(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Adds those dotted keys that the config lacks, as if its file had them."""
    current = flatten(config)
    for key in values.keys() - current.keys():
        *sections, name = key.split(".")
        with config.unlocked():
            node = config
            for section in sections:
                if section not in node:
                    node[section] = {}
                node = node[section]
            node[name] = _origin(config).values[key] = values[key]


def load_config(spec: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads `FILE[:words]`, or the installed config of that name if there is no such file.

    `overrides` maps dotted keys to values, as `--config.KEY=VALUE` does.
    """
    path, words = split_spec(spec)
    if not path.is_file():
        installed = {x.name: x for x in sorted(INSTALLED.rglob("[!_]*.py"))}
        name = path.name if path.suffix else f"{path.name}.py"
        if name not in installed:
            raise UserError(
                f"no config at {path}: the installed ones are {listed(installed, most=20)}"
            )
        path = installed[name]
    names = runpy.run_path(str(path)) if path.suffix == ".py" else {}
    if (get_config := names.get("get_config")) is None:
        raise UserError(
            f"{path} is not a config: give a Python file that defines get_config(words)"
        )
    config = get_config(words)
    if not isinstance(config, Config):
        config = Config(config)
        _origin(config).values.update(flatten(config))
    complete(config)
    _origin(config).reload = lambda words: load_config(f"{path}:{words}")
    _origin(config).study = names.get("STUDY", {})
    override(config, overrides or {})
    stretch_schedule(config)
    return config.lock()


def flatten(config: ConfigDict) -> dict[str, Any]:
    return traverse_util.flatten_dict(config.to_dict(), sep=".")


def chosen_keys(config: ConfigDict) -> set[str]:
    """The keys whose values come from the user, and not from a preset or a variant."""
    origin = _origin(config)
    changed = {key for key, value in flatten(config).items() if origin.values.get(key) != value}
    return changed | origin.overridden


def study_of(config: ConfigDict) -> Mapping[str, Any]:
    return _origin(config).study


def schedule_keys(config: ConfigDict) -> Sequence[str]:
    return _origin(config).schedule


def stretch_schedule(config: ConfigDict) -> None:
    """Makes the schedule last as long as a raised `train.steps`, unless the user has set it."""
    origin = _origin(config)
    if origin.schedule and config.train.steps > (planned := origin.values["train.steps"]):
        keys = set(origin.schedule) - chosen_keys(config)
        set_defaults(config, {key: config[key] * config.train.steps // planned for key in keys})
        origin.overridden.add("train.steps")
        origin.values["train.steps"] = config.train.steps  # So that it stretches only once.


def override(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Sets dotted keys as the user's choice."""
    _origin(config).overridden.update(_set(config, overrides))


def set_defaults(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Sets dotted keys as if the config file had."""
    _origin(config).values.update(_set(config, values))


def _set(config: ConfigDict, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Text is parsed as the type of the value that it replaces. Returns what was set."""
    current, done = flatten(config), {}
    for key, value in changes.items():
        if key not in current:
            raise unknown("config key", key, current)
        if key in ("preset", "variants"):
            raise UserError(f"config.{key} is only a record: write --config=FILE:{value}")
        value = _parse(key, value, current[key]) if isinstance(value, str) else value
        done[key] = tuple(value) if isinstance(value, list) else value
    config.update_from_flattened_dict(done)
    return done


def describe(config: ConfigDict) -> Iterable[str]:
    """A line for each key, section by section."""
    return (f"{key} = {value!r}" for key, value in flatten(config).items())


def shareable(config: ConfigDict) -> dict[str, Any]:
    """The config as a model file records it."""
    record = json.loads(config.to_json())
    record["train"] = {k: config.train[k] for k in ("batch_size", "precision")}  # All that matters.
    record.pop("judge", None)  # It may name a folder.
    # A model gets shared; the folders above the data are nobody else's business.
    record["data"] |= {k: Path(record["data"][k]).name for k in ("source", "notes", "labels")}
    if "corners" in record:
        record["corners"] = ",".join(Path(name).name for name in record["corners"].split(","))
    return record


def config_name(spec: str) -> str:
    return split_spec(spec)[0].stem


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
