"""The attributes: measuring them, scaling them for the decoder, and sorting them into classes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp import descriptors
from neurosynth_jax.dsp.arrays import namespace
from neurosynth_jax.dsp.fourier import frame
from neurosynth_jax.errors import UserError, listed, unknown
from neurosynth_jax.systems.fader_rave.settings import Settings

# (frames [n, window], sample rate) -> [n]. In JAX or in NumPy.
Descriptor = Callable[[Any, int], Any]
Curves = dict[str, jax.Array]
CLASSES = 16  # Levels that the latent discriminator tells apart in each attribute.
SOUNDING_RANGE_DB = 70  # Frames this far under the data's loudest count as silence.
_IN_HZ = ("centroid", "bandwidth")
_KNEE_HZ = 50
_HIGHEST = 1.1  # A knob's limit over the data's highest frequency, past which the level blows up.
_LEAST_SPANS = {"loudness": 20, "sharpness": 10, "boominess": 10}
_FARTHEST = 1.5  # The bound on a scaled attribute, where the data spans −1 to 1.


@dataclasses.dataclass(frozen=True)
class Meter:
    """Measures the attributes. It is hashable, and so can be a static argument."""

    settings: Settings
    own: tuple[tuple[str, Descriptor], ...] = ()

    @classmethod
    def of(cls, settings: Settings, own: Mapping[str, Descriptor]) -> "Meter":
        for name, function in own.items():
            if name in descriptors.NAMES:
                raise UserError(f"{name} is a built-in descriptor: give yours another name")
            if name not in settings.attributes:
                raise unknown("attribute", name, settings.attributes or ["none"])
            if not callable(function):
                raise UserError(f"the descriptor {name} is {function!r:.40}: give a function")
        return cls(settings, tuple(own.items()))

    @property
    def missing(self) -> list[str]:
        known = (*descriptors.NAMES, *dict(self.own))
        return [name for name in self.settings.attributes if name not in known]

    def require_all(self, call: str) -> None:
        if self.missing:
            raise UserError(
                f"{listed(self.missing)} is none of {listed(descriptors.NAMES)}: pass its "
                f"function, as in {call}(…, descriptors={{{self.missing[0]!r}: function}})"
            )

    @functools.cached_property
    def in_numpy(self) -> frozenset[str]:
        """The attributes whose functions JAX cannot trace, so that they have no gradient."""
        settings, names = self.settings, set()
        frames = np.random.default_rng(0).normal(0, 0.1, (3, settings.window)).astype(np.float32)
        for name, function in self.own:
            if (shape := np.shape(function(frames, settings.sample_rate))) != (3,):
                raise UserError(f"the descriptor {name} gave {shape} for 3 frames: return one each")
            try:
                jax.eval_shape(lambda x, f=function: f(x, settings.sample_rate), frames)
            except Exception:  # It ran on arrays, so it is the tracer that it cannot take.
                names.add(name)
        return frozenset(names)

    def __call__(self, audio: jax.Array) -> Curves:
        """Loudness and each attribute [examples, frames], for every whole window of the audio."""
        settings, rate = self.settings, self.settings.sample_rate
        cut = functools.partial(frame, size=settings.window, hop=settings.hop)
        frames = jax.vmap(cut)(audio).reshape(-1, settings.window)
        curves = descriptors.describe(frames, sample_rate=rate)
        for name, function in self.own:
            if name in self.in_numpy:
                values = jax.pure_callback(
                    lambda x, f=function: np.asarray(f(np.asarray(x), rate), np.float32),
                    jax.ShapeDtypeStruct((len(frames),), jnp.float32),
                    jax.lax.stop_gradient(frames),
                )
            else:
                values = function(frames, rate).astype(jnp.float32)
            curves[name] = jnp.where(jnp.abs(values) < 1e30, values, 0)  # Silence often gives NaN.
        names = ("loudness", *settings.attributes)
        return {name: curves[name].reshape(len(audio), -1) for name in names}


def _warped(settings: Settings, name: str, values: Any) -> Any:
    xp: Any = jnp if isinstance(values, jax.Array) else np  # JAX would compile for each length.
    if name == "loudness" and not settings.log_attributes:
        return xp.exp(values * (math.log(10) / 20))
    if name in _IN_HZ and settings.log_attributes:
        return xp.log(values + _KNEE_HZ)
    return xp.asarray(values)


def unscaled(settings: Settings, statistics: Any, name: str, values: np.ndarray) -> np.ndarray:
    """The inverse of `scaled`, for an attribute other than loudness."""
    low, high = _warped(settings, name, statistics[name]["extremes"])
    warped = low + (values + 1) / 2 * (high - low)
    is_log = name in _IN_HZ and settings.log_attributes
    return namespace(warped).exp(warped) - _KNEE_HZ if is_log else warped


def scaled(settings: Settings, statistics: Any, curves: Mapping[str, Any]) -> Curves:
    """Each attribute's curve, rescaled so that the training data spans −1 to 1."""
    result = {}
    for name in settings.attributes:
        low, high = _warped(settings, name, statistics[name]["extremes"])
        result[name] = 2 * (_warped(settings, name, curves[name]) - low) / (high - low) - 1
    return result


def decoder_inputs(settings: Settings, statistics: Any, curves: Any, like: jax.Array) -> jax.Array:
    """The scaled attributes [..., attributes], with the leading axes of the latent `like`."""
    columns = [x[..., None] for x in scaled(settings, statistics, curves).values()]
    return jnp.clip(jnp.concatenate([like[..., :0], *columns], axis=-1), -_FARTHEST, _FARTHEST)


def knob_range(settings: Settings, name: str, extremes: np.ndarray) -> tuple[float, float]:
    """The range in which an attribute other than loudness still controls the sound well."""
    if name in _IN_HZ and settings.log_attributes:
        low, high = np.exp(_widened(np.log(extremes + _KNEE_HZ))) - _KNEE_HZ
    else:
        low, high = _widened(extremes)
    if name in _IN_HZ:
        low, high = max(low, 0), min(high, _HIGHEST * extremes[1], settings.sample_rate / 2)
    return float(low), float(high)


def _widened(extremes: np.ndarray) -> np.ndarray:
    return extremes.mean() + _FARTHEST * (extremes - extremes.mean())


def is_sounding(statistics: Any, loudness: jax.Array) -> jax.Array:
    return loudness > statistics["loudness"]["extremes"][1] - SOUNDING_RANGE_DB


def classes(settings: Settings, statistics: Any, curves: Curves) -> jax.Array:
    """The quantile bin of each attribute, [..., attributes] from 0 to CLASSES − 1."""
    columns = [
        jnp.searchsorted(statistics[n]["edges"], curves[n], method="compare_all")
        for n in settings.attributes
    ]
    return jnp.stack(columns, axis=-1)


def summarize(curves: Mapping[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """The statistics of each curve [frames], over its sounding frames alone."""
    loudness = curves["loudness"]
    sounding = loudness > loudness.max() - SOUNDING_RANGE_DB
    louder = loudness >= np.median(loudness[sounding])
    statistics = {}
    for name, values in curves.items():
        low, high = values[sounding].min(), values[sounding].max()
        # On data that hardly varies, a knob would have no room and the swap loss no scale.
        least = high / 2 if name in _IN_HZ else _LEAST_SPANS.get(name, 1e-3 * abs(low))
        lacking = max(least + 1e-9 - (high - low), 0)
        above = 0 if name == "loudness" else lacking / 2
        summary = {
            "extremes": [low - lacking + above, high + above],
            "usual": np.percentile(values[sounding], (1, 99)),
            "default": [np.median(values[louder])],
            "edges": np.quantile(values[sounding], np.arange(1, CLASSES) / CLASSES),
        }
        statistics[name] = {key: np.array(x, np.float32) for key, x in summary.items()}
    return statistics
