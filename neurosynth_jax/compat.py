"""Released names that have since changed. All that keeps them working is in this file."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

_CONFIG_SECTIONS = {
    "endpoints_too": "endpoint_baseline",
    "growth": "gan_training",
    "locked": "with_oscillator",
    "practice": "gru_training",
}
# Keys that came after a release, and the values with which each system does as it did before.
LATER_KEYS = {
    "examples.mix": 0.0,
    "gan.event_width": 0,
    "gan_training.anchor_blends": 0.0,
    "gan_training.event_steps": 1,
    "loss.colour_weight": 0.0,
    "loss.latent_weight": 0.0,
    "loss.swap_kept": 0.1,
    "loss.swap_shape": 0.3,
    "model.band_levels": False,
    "model.causal_encoder": False,
    "model.coupled": False,
    "model.spread": 0.0,
    "model.envelope_bands": 0,
    "model.equalizer_bands": 0,
    "model.modulation_terms": 0,
    "model.noise_bands": 65,
    "model.resonances": 2,
    "model.weight_bits": 32,
    "objective.band_weight": 0.0,
    "objective.loudness_jitter_db": 0.0,
    "objective.pitch_jitter": 0.0,
    "objective.restore_dynamics": False,
    "objective.smoothness": 0.0,
    "optimizer.bfloat16_gradients": False,
    "optimizer.decay_steps": 0,
    "optimizer.filter_rate": 0.0,
    "split.by_recording": False,
    "without_oscillator.aligned": False,
}
LATER_SECTIONS = ("objective", "without_oscillator")


def config_key(key: str) -> str:
    """Today's name of a config's section or dotted key."""
    section, dot, rest = key.partition(".")
    return _CONFIG_SECTIONS.get(section, section) + dot + rest


def instrument_member(instrument: Any, name: str) -> Any:
    """What every instrument used to have without a capability, or None."""
    if name == "adapt":
        return lambda controls, audio: (controls, [])
    # A subclass used to declare "encode" among its abilities, and to supply `_encode`.
    if not hasattr(type(instrument), "_encode"):
        return None
    if name == "encode_each":
        return lambda sounds: instrument._encode(sounds, None)
    if name in ("encode", "encode_many") and "encode" in instrument.abilities:
        return getattr(_module("instrument.capabilities").Encoding, name).__get__(instrument)
    return None


def assemble(
    preset: str, variants: Iterable[str], sections: Mapping[str, Any], *changes: Mapping[str, Any]
) -> Any:
    """The former `training.configs.assemble`."""
    configs = _module("training.configs")
    config = configs.Config({"preset": preset, "variants": tuple(variants), "seed": 0, **sections})
    for overrides in changes:
        configs.override(config, overrides)
    return config


def _base_config(file: str, **overrides: Any) -> dict[str, Callable[..., Any]]:
    """What copies of the released config files import."""

    def base_config(words: str = "") -> Any:
        configs = _module("training.configs")
        config = configs.load_config(f"{configs.INSTALLED / file}.py:{words}").unlock()
        config.data.update(overrides)
        return config

    return {"base_config": base_config}


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{name}")


# Each former module: where its names are now, or a function that gives them.
_MODULES: dict[str, Callable[[], Mapping[str, Any]]] = {
    "training.course": lambda: {"complete": _module("training.run").train_run},
    "training.plots": lambda: vars(_module("evaluation.plots")),
    "training.report": lambda: vars(_module("evaluation.report")),
    "training.results": lambda: vars(_module("evaluation.results")),
    "systems.pcinr.config": lambda: _base_config(
        "diverse", families=(), min_pitch=0, max_pitch=127
    ),
    "systems.fader_rave.config": lambda: _base_config("fader_rave"),
    "systems.harmonic.config": lambda: _base_config("harmonic"),
    "systems.icgan.config": lambda: _base_config("icgan"),
    "systems.sound_model.config": lambda: _base_config("sound_model"),
    "systems.tone_transfer.config": lambda: _base_config("tone_transfer"),
}


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        package, _dot, former = name.partition(".")
        is_former = package == __package__ and former in _MODULES
        return importlib.machinery.ModuleSpec(name, self) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        names = _MODULES[module.__name__.partition(".")[2]]()
        vars(module).update({key: x for key, x in names.items() if not key.startswith("__")})


def keep_former_modules() -> None:
    sys.meta_path.append(_FormerModules())
