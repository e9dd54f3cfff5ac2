"""Knobs that follow one another, as the attributes did in the training data."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.instrument.controls import Controls, count_frames, is_traced, take_frames
from neurosynth_jax.systems.fader_rave import attributes
from neurosynth_jax.systems.fader_rave.settings import Settings

_RIDGE = 1e-3  # Keeps the regression tame where two knobs that are set say nearly the same.


def _names(settings: Settings) -> list[str]:
    """The attributes to couple. Loudness is left out, or hiss would brighten softer strokes."""
    return [name for name in settings.attributes if name != "loudness" and settings.coupled]


def with_covariances(settings: Settings, statistics: Any, curves: Mapping[str, Any]) -> Any:
    """`attributes.summarize`'s result, with each knob's row of the scaled knobs' covariance."""
    if not (names := _names(settings)):
        return statistics
    sounding = attributes.is_sounding(statistics, curves["loudness"])
    scaled = attributes.scaled(settings, statistics, curves)
    table = np.stack([np.asarray(scaled[name])[sounding] for name in names])
    rows = np.atleast_2d(np.cov(table, bias=True)).astype(np.float32)
    return statistics | {
        name: statistics[name] | {"covariance": row} for name, row in zip(names, rows, strict=True)
    }


def followers(
    settings: Settings, statistics: Any, before: Controls, after: Controls, changed: Collection[str]
) -> Controls:
    """The curves of the knobs that were not `changed`, moved by regression on those that were."""
    names = _names(settings)
    leading = np.array([name in changed for name in names], bool)
    if leading.all() or not leading.any():
        return {}
    frames = max(count_frames({name: x[name] for name in names}) for x in (before, after))
    statistics = jax.device_get(statistics)

    def table(curves: Controls) -> np.ndarray:
        knobs = take_frames({name: curves[name] for name in settings.attributes}, 0, frames)
        scaled = attributes.scaled(settings, statistics, knobs)
        return (jnp if is_traced(scaled) else np).stack([scaled[name] for name in names])

    old, new = table(before), table(after)
    covariance = np.stack([statistics[name]["covariance"] for name in names])[:, leading]
    slopes = covariance @ np.linalg.inv(covariance[leading] + _RIDGE * np.eye(leading.sum()))
    moved = old + slopes @ (new - old)[np.flatnonzero(leading)]
    return {
        name: attributes.unscaled(settings, statistics, name, row)
        for name, row in zip(names, moved, strict=True)
        if name not in changed
    }
