"""A study's rows: each is a config with some variants and overrides."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, Self

from ml_collections import ConfigDict

from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.training import configs

BASE = "base"  # The config as it is.
Changes = str | Mapping[str, Any] | Iterable[str | Mapping[str, Any]]
Rows = str | Iterable[str] | Mapping[str, Changes]
_COMMA, _PLUS = re.compile(r",(?![^(]*\))"), re.compile(r"\+(?=\s*[A-Za-z_])")


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    config: ConfigDict
    init: str | None = None  # A model to start from.

    @classmethod
    def of(cls, name: str, config: ConfigDict, changes: Changes) -> Self:
        """The changes come after the config's own overrides, which so cannot erase them."""
        config, init = configs.copy_of(config), None
        if isinstance(changes, str):
            changes = map(str.strip, _PLUS.split(changes))
        for change in [changes] if isinstance(changes, Mapping) else changes:
            if isinstance(change, str) and "=" not in change:
                if change not in (BASE, config.system, *config.variants):
                    configs.apply_variant(config, change)
                continue
            values = dict([change.split("=", 1)] if isinstance(change, str) else change)
            init = values.pop("init", init)
            configs.override(config, values)
        return cls(name, config, init)

    @property
    def slug(self) -> str:
        """For a folder's name."""
        return re.sub(r"[^\w.=+-]+", "_", self.name).strip("_.")[:100]

    def with_seed(self, offset: int) -> Self:
        config = configs.copy_of(self.config)
        config.seed += offset
        return dataclasses.replace(self, config=config)


def split(text: str) -> list[str]:
    """At the commas that lie outside brackets."""
    return [part.strip() for part in _COMMA.split(text) if part.strip()]


def rows_of(config: ConfigDict, rows: Rows, known: Mapping[str, Changes]) -> list[Row]:
    """`known` has the changes of the rows that a config file names."""
    if not isinstance(rows, Mapping):
        names = split(rows) if isinstance(rows, str) else rows
        rows = {name: known.get(name, name) for name in names}
    found = [Row.of(name, config, changes) for name, changes in rows.items()]
    if not found:
        raise UserError(f"the study has no rows: name at least one, such as {BASE}")
    slugs = [row.slug.casefold() for row in found]
    if twins := [x.name for x, slug in zip(found, slugs, strict=True) if slugs.count(slug) > 1]:
        raise UserError(f"the rows {listed(twins)} would share a folder: rename one")
    return found


def set_epochs(config: ConfigDict, epochs: int, *, sounds: int) -> None:
    """Sets the steps to last `epochs` over so many sounds, and the schedule in proportion."""
    steps = math.ceil(epochs * sounds / config.train.batch_size)
    config.train.preview_every = max(config.train.preview_every, steps // 2)
    schedule = {
        key: config[key] * steps / config.train.steps for key in configs.schedule_keys(config)
    }
    configs.override(
        config, {"train.steps": steps} | {k: math.ceil(x) for k, x in schedule.items()}
    )
