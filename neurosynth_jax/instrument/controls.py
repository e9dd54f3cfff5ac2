"""Declared controls, and the checking of values given for them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.arrays import namespace
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.errors import UserError, unknown, warn

Controls = dict[str, np.ndarray]
_MOST_NUMBERS_KEPT = 2**15  # Longer curves are computed piece by piece, as they are played.


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


class LazyCurve:
    """Stands for a curve that is too long to keep. A slice of its frames is an array."""

    def __init__(self, read: Callable[[int, int], np.ndarray], shape: tuple[int, ...]) -> None:
        """`read(start, count)` computes those frames."""
        self._read, self.shape, self.ndim = read, shape, len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> np.ndarray:
        start, stop, step = frames.indices(len(self))
        if stop <= start:
            return np.zeros((0, *self.shape[1:]), np.float32)
        return self._read(start, stop - start)[::step]

    def any(self) -> bool:
        step = max(_MOST_NUMBERS_KEPT // self[:1].size, 1)
        return any(self[start : start + step].any() for start in range(0, len(self), step))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return cast(np.ndarray, LazyCurve(lambda *span: function(self._read(*span)), self.shape))


class Alias(NamedTuple):
    """Says that a control from 0 to 1 is another name for a span of `target`."""

    target: str
    low: float
    high: float

    def translate(self, values: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * values


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """One thing that a user can set.

    A constant value has the shape of `default`: () for a knob, [size] for a latent. A curve has
    a leading axis of frames as well.
    """

    name: str
    unit: str = ""
    minimum: float
    maximum: float
    default: Any  # A number or an array, which becomes an array.
    description: str = ""
    varies: bool = True  # False if it takes one value per sound, never a curve.
    trained: tuple[float, float] | None = None  # The part of the range that the data covered.
    timing: bool = False  # True if it says when a note starts or ends, which MIDI overrules.
    group: str = ""  # Controls of one group are the shares of a blend.
    alias: Alias | None = None
    slots: int = 0  # If its numbers lie in rows of so many, whose last ones are often unused zeros.

    def __post_init__(self) -> None:
        if not isinstance(self.default, np.ndarray):
            object.__setattr__(self, "default", np.asarray(self.default, np.float32))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.default.shape

    def is_curve(self, value: ArrayLike) -> bool:
        return np.ndim(jnp.asarray(value) if is_traced(value) else value) == len(self.shape) + 1

    def as_json(self) -> dict[str, Any]:
        fields = {k: v for k, v in vars(self).items() if k not in ("name", "slots")}
        alias = self.alias._asdict() if self.alias else None
        return fields | {
            "default": self.default.tolist(),
            "size": self.default.size,
            "alias": alias,
        }

    def limit(self, value: np.ndarray) -> np.ndarray:
        if isinstance(value, jax.core.Tracer):  # `clip` would halve the gradient at either end.
            inside = (value >= self.minimum) & (value <= self.maximum)
            return cast(Any, jnp.where(inside, value, jnp.clip(value, self.minimum, self.maximum)))
        return np.array(np.clip(value, self.minimum, self.maximum), np.float32)

    def as_curve(self, value: ArrayLike) -> np.ndarray:
        """The value as float32 [frames, *shape], within range; a constant gives one frame."""
        if isinstance(value, LazyCurve):
            return value.map(self.as_curve)
        xp: Any = jnp if is_traced(value) else np
        try:
            array = xp.asarray(value, np.float32)
        except (TypeError, ValueError):
            raise UserError(f"{self.name} is {value!r:.40}: give numbers") from None
        if array.ndim == 0 or array.shape == self.shape:
            array = xp.broadcast_to(array, (1, *self.shape))
        elif array.shape[1:] != self.shape or not len(array):
            curve = ", ".join(["frames", *map(str, self.shape)])
            raise UserError(f"{self.name} has shape {array.shape}: use {self.shape} or ({curve})")
        elif not self.varies and len(array) > 1:
            raise UserError(f"{self.name} takes one value per sound, not a curve")
        if xp is jnp:
            return self.limit(array)
        if not np.isfinite(array).all():
            raise UserError(f"{self.name} holds NaN or infinity: give finite numbers")
        low, high = np.float32(self.minimum), np.float32(self.maximum)
        if array.min() < low or array.max() > high:
            warn(f"{self.name} was limited to its range, {low:g} to {high:g} {self.unit}".strip())
            array = np.clip(array, low, high)
        return array


def pitch_control(default: float, *, trained: tuple[float, float]) -> Control:
    return Control(
        name="pitch",
        unit="MIDI",
        minimum=0,
        maximum=127,
        default=np.array(default, np.float32),
        description="the note, in semitones: 60 is middle C",
        trained=(float(trained[0]), float(trained[1])),
    )


def loudness_control(default: float, *, trained: tuple[float, float]) -> Control:
    return Control(
        name="loudness",
        unit="dBFS",
        minimum=SILENCE_DB,
        maximum=0,
        default=np.array(np.clip(default, SILENCE_DB, 0), np.float32),
        description="the RMS level; its minimum is silence",
        trained=(float(trained[0]), float(trained[1])),
    )


def unknown_control(name: str, declared: Mapping[str, Control]) -> UserError:
    group, _, member = name.partition(".")
    members = [key.partition(".")[2] for key, x in declared.items() if group and x.group == group]
    return unknown(group, member, members) if members else unknown("control", name, declared)


def both_names(alias: str, target: str) -> UserError:
    return UserError(f"{alias} and {target} are two names for one thing: set only one")


def as_curves(declared: Mapping[str, Control], given: Mapping[str, ArrayLike]) -> Controls:
    """A curve for every declared control but the aliases, with defaults for those not given."""
    if not isinstance(given, Mapping):
        raise UserError(f"the controls are {given!r:.30}: give a dict, as encode and presets do")
    known = dict(given)
    for name, value in given.items():
        if name not in declared:
            raise unknown_control(name, declared)
        if alias := declared[name].alias:
            if alias.target in given:
                raise both_names(name, alias.target)
            known[alias.target] = alias.translate(declared[name].as_curve(value))
    return {n: c.as_curve(known.get(n, c.default)) for n, c in declared.items() if not c.alias}


def count_frames(curves: Controls) -> int:
    return max(map(len, curves.values()))


def take_frames(curves: Controls, start: int, count: int) -> Controls:
    """`count` frames from `start` on. A curve that has ended holds its last value."""
    taken = {}
    for name, curve in curves.items():
        within = curve[start : start + count]
        rest = [curve[-1:].repeat(count - len(within), axis=0)] if len(within) < count else []
        taken[name] = namespace(curve).concatenate([within, *rest])
    return taken


def take_moving(curves: Controls, start: int, count: int) -> Controls:
    """`take_frames` without the repeats: a curve that has ended keeps its last frame alone."""
    return {name: x[min(start, len(x) - 1) : start + count] for name, x in curves.items()}


def in_pieces(
    declared: Mapping[str, Control], compute: Callable[[int, int], Controls], frames: int
) -> Controls:
    """`compute(0, frames)` in constant memory: long curves are each a `LazyCurve`.

    `compute(start, count)` gives up to so many frames of each curve, and one of each constant.
    """
    if frames < 2 or frames * sum(x.default.size for x in declared.values()) <= _MOST_NUMBERS_KEPT:
        return compute(0, frames)
    piece = functools.lru_cache(maxsize=1)(compute)  # Each curve is asked for the same frames.

    def lazy(name: str) -> np.ndarray:
        def read(start: int, count: int) -> np.ndarray:
            return take_frames({name: piece(start, count)[name]}, 0, count)[name]

        return cast(np.ndarray, LazyCurve(read, (frames, *declared[name].shape)))

    return {name: lazy(name) if len(x) > 1 else x for name, x in compute(0, 2).items()}
