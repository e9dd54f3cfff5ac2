"""Starting a run from a trained instrument's weights and settings."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.training import configs, digests


@dataclasses.dataclass(frozen=True)
class Source:
    name: str
    identity: str  # A shipped model's weights may improve, so it is known by its name alone.
    instrument: Instrument
    resized: tuple[str, ...] = ()  # Settings that the user has changed.

    @classmethod
    def open(cls, model: PathLike) -> Self:
        systems = importlib.import_module("neurosynth_jax.systems")
        path, instrument = systems.find_model(model), systems.load(model)
        name = path.parent.name if path.stem == "model" else path.stem
        weights = digests.of_values(jax.tree.leaves(instrument.weights))
        return cls(name, name if path in shipped().values() else weights, instrument)

    def configure(self, config: ConfigDict) -> tuple[ConfigDict, Self]:
        """The config with the model's variants and settings, but for what the user has set."""
        made_with = self.instrument.about.get("training", {}).get("config", {})
        config = configs.with_variants(config, made_with.get("variants", ()))
        if config.system != self.instrument.system:
            raise UserError(
                f"{self.name} is of the system {self.instrument.system}, and this config trains "
                f"{config.system}: use that system's experiment"
            )
        settings = dataclasses.asdict(self.instrument.settings)
        options = dict(settings.pop("options", ()))
        with config.unlocked():
            for key, value in options.items():
                config.model[key] = config.model.get(key, value)
        values = {f"model.{key}": x for key, x in (settings | options).items()}
        values["data.sample_rate"] = self.instrument.sample_rate
        current, chosen = configs.flatten(config), configs.chosen_keys(config)
        values = {key: x for key, x in values.items() if key in current}
        configs.set_defaults(config, {k: x for k, x in values.items() if k not in chosen})
        resized = tuple(key for key, x in values.items() if key in chosen and x != current[key])
        if "data.sample_rate" in resized:
            raise UserError(f"{self.name} runs at {values['data.sample_rate']} Hz: keep that rate")
        return config, dataclasses.replace(self, resized=resized)

    def transfer(self, taken: Any, state: Any) -> Any:
        """`state` with those arrays of `taken` that it has in the same place and shape."""
        offered, misfits, counts = dict(jax.tree.leaves_with_path(taken)), [], []

        def choose(path: Any, own: Any) -> Any:
            if path not in offered:
                return own
            if np.shape(offered[path]) != np.shape(own):
                misfits.append(jax.tree_util.keystr(path[1:], simple=True, separator="/"))
                return own
            counts.append(np.size(own))
            return np.asarray(offered[path], own.dtype)

        state = jax.tree.map_with_path(choose, state)
        if not counts or (misfits and self.resized):
            raise UserError(
                f"the weights of {self.name} do not fit: leave {listed(self.resized) or 'model'} "
                "as it has them"
            )
        fresh = f"; {listed(misfits, most=3)} have other shapes, and start afresh" * bool(misfits)
        print(f"Starting from {sum(counts):,} weights of {self.name}{fresh}")
        return state

    def credited(self, about: Mapping[str, Any]) -> dict[str, Any]:
        source = f"Fine-tuned from {self.name}. {self.instrument.about.get('credit', '')}"
        return {**about, "source": self.name, "credit": f"{about['credit']} {source}".strip()}
