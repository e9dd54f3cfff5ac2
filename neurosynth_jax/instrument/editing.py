"""Edits of controls that work on any instrument: set, shift, follow a curve, morph."""

import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.errors import UserError, check_range, unknown
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Continuous, Coupled
from neurosynth_jax.instrument.controls import (
    Control,
    Controls,
    as_curves,
    both_names,
    count_frames,
    in_pieces,
    take_frames,
    take_moving,
    unknown_control,
)
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io.curves import Curve

_SOUNDING_RANGE_DB = 50


@dataclasses.dataclass(frozen=True)
class Edits:
    """Changes by name: `timbre` is a whole control and `timbre.3` one element of it.

    Values and curves replace what was there, in a group the whole blend; shifts are added after.
    """

    instrument: Instrument
    values: Mapping[str, np.ndarray]  # One number, or one for each element.
    curves: Mapping[str, Curve]
    shifts: Mapping[str, np.ndarray | Curve]  # A curve's name begins with +.

    def __post_init__(self) -> None:
        for name, numbers in [*self.values.items(), *self.shifts.items()]:
            control, element = self._find(name)
            size = control.default.size if element is None else 1
            if not isinstance(numbers, Curve) and numbers.size not in (1, size):
                wanted = "one" if size == 1 else f"one or {size}"
                raise UserError(f"{name} was given {numbers.size} numbers: give {wanted}")
        edited = {self._find(name)[0] for name in (*self.values, *self.curves)}
        for control in edited:
            if control.alias and self.instrument.controls[control.alias.target] in edited:
                raise both_names(control.name, control.alias.target)
        replaced = set()
        shared: dict[str, Any] = {}
        for name, numbers in [
            *self.values.items(),
            *((n, c.values) for n, c in self.curves.items()),
        ]:
            control, element = self._find(name)
            if (control.name, element) in replaced:
                raise UserError(f"{name} is set twice: keep either its value or its curve")
            replaced.add((control.name, element))
            for extreme in (numbers.min(), numbers.max()):
                check_range(name, extreme, control.minimum, control.maximum, control.unit)
            if control.group:
                shared[control.group] = shared.get(control.group, False) or numbers.any()
        for group in (group for group, any_share in shared.items() if not any_share):
            raise UserError(f"every {group} that is set is 0: set those that you want to hear")

    @property
    def _moving(self) -> list[Curve]:
        return [x for x in (*self.curves.values(), *self.shifts.values()) if isinstance(x, Curve)]

    @property
    def seconds(self) -> float:
        """The length that plays the last point of every curve; 0 if no curve moves."""
        last = max((curve.seconds[-1] for curve in self._moving), default=0.0)
        return (self.instrument.frames_in(last) + 1) / self.instrument.frame_rate if last else 0.0

    def replaces(self, name: str) -> bool:
        """Whether a value or a curve takes that control's place, under either of its names."""
        edited = (self._find(key)[0] for key in (*self.values, *self.curves))
        return any((x.alias.target if x.alias else x.name) == name for x in edited)

    def control(self, name: str) -> Control:
        """The control that a name, or an element's name, stands for."""
        return self._find(name)[0]

    def value_of(self, name: str) -> np.ndarray | None:
        return next((v for k, v in self.values.items() if self._find(k)[0].name == name), None)

    def following(self, other: Controls, names: Sequence[str] = ()) -> Self:
        """With the curves of another sound for `names`, by default for every knob not yet set.

        Its loudness falls silent at its end, and the others bridge its silences.
        """
        declared = self.instrument.controls
        taken = {self._find(name)[0].name for name in (*self.values, *self.curves)}
        knobs = [
            n
            for n in other
            if not declared[n].shape and declared[n].varies and not declared[n].timing
        ]
        if not knobs:
            raise unable(self.instrument.system, "follow")
        chosen = [self._find(name)[0].name for name in names]
        for name in chosen:
            if name not in knobs:
                raise unknown("curve to follow", name, knobs)
        curves, level = dict(self.curves), np.atleast_1d(other.get("loudness", 0))
        for name in chosen or {n for n in knobs if not declared[n].group} - taken:
            if name in taken:
                raise UserError(f"{name} is both set and followed: keep one")
            values = declared[name].limit(np.atleast_1d(other[name]))
            values = np.append(values, SILENCE_DB) if name == "loudness" else values
            frames = np.arange(len(values))
            if len(level) == len(values):  # Silence has no brightness or pitch to follow.
                frames = frames[level >= level.max() - _SOUNDING_RANGE_DB]
            curves[name] = Curve(frames / self.instrument.frame_rate, values[frames])
        return dataclasses.replace(self, curves=curves)

    def without_value(self, name: str) -> Self:
        others = {k: v for k, v in self.values.items() if self._find(k)[0].name != name}
        return dataclasses.replace(self, values=others)

    def apply(self, controls: Controls, *, seconds: float) -> Controls:
        """Edited copies of `controls`, for a sound that lasts `seconds`."""
        declared, frames = self.instrument.controls, self.instrument.frames_in(seconds)
        curves = as_curves(declared, controls)

        def piece(start: int, count: int) -> Controls:
            first = min(start, frames - 1)  # The edits hold where the controls outlast the sound.
            return self.apply_to_frames(
                take_moving(curves, start, count),
                frames=min(count, frames - first),
                start_seconds=first / self.instrument.frame_rate,
            )

        return in_pieces(declared, piece, max(count_frames(curves), frames if self._moving else 1))

    def apply_to_frames(self, controls: Controls, *, frames: int, start_seconds: float) -> Controls:
        """`apply` for a stretch of the sound, which begins at that time."""
        edited, frame_rate = (
            as_curves(self.instrument.controls, controls),
            self.instrument.frame_rate,
        )

        def by_frame(x: np.ndarray | Curve) -> np.ndarray:
            if isinstance(x, Curve):
                return x.sample(frames, frame_rate=frame_rate, start_seconds=start_seconds)[:, None]
            return x[None]

        given: dict[str, Any] = {**self.values, **self.curves}
        replacements = {name: by_frame(x) for name, x in given.items()}
        groups = {self._find(name)[0].group for name in replacements} - {""}
        declared = self.instrument.controls
        edited |= {
            name: 0 * edited[name][:1] for name in declared if declared[name].group in groups
        }
        whole_first = sorted(replacements, key=lambda name: self._find(name)[1] is not None)
        changes = [(name, replacements[name], False) for name in whole_first]
        changes += [(name, by_frame(x), True) for name, x in self.shifts.items()]
        for name, numbers, add in changes:
            control, element = self._find(name)
            if alias := control.alias:
                control, numbers = (
                    declared[alias.target],
                    alias.translate(numbers) - add * alias.low,
                )
            length = max(len(edited[control.name]), len(numbers))
            table = take_frames({name: edited[control.name]}, 0, length)[name].reshape(length, -1)
            numbers = take_frames({name: numbers}, 0, length)[name]
            columns = slice(None) if element is None else slice(element, element + 1)
            if add and control.name == "loudness":  # Silence stays silent.
                numbers = np.maximum(numbers * (table > SILENCE_DB), SILENCE_DB - table)
            table[:, columns] = table[:, columns] + numbers if add else numbers
            edited[control.name] = table.reshape(length, *control.shape)
        if isinstance(self.instrument, Coupled):
            names = {self._find(name)[0].name for name, _, _ in changes}
            return self.instrument.couple(controls, {name: edited[name] for name in names})
        return edited

    def _find(self, name: str) -> tuple[Control, int | None]:
        declared, name = self.instrument.controls, unicodedata.normalize("NFC", name)
        name = name.removeprefix("+").lstrip()
        by_name = {key.casefold(): control for key, control in declared.items()} | declared
        if control := by_name.get(name) or by_name.get(name.casefold()):
            return control, None
        whole, _, index = name.casefold().rpartition(".")
        if whole not in by_name or not by_name[whole].shape or not index.isdecimal():
            raise unknown_control(name, declared)
        check_range(f"the index in {name}", int(index), 0, by_name[whole].default.size - 1)
        return by_name[whole], int(index)


def morph(instrument: Instrument, start: Controls, end: Controls, *, seconds: float) -> Controls:
    """Curves that move in a straight line from `start` to `end`.

    Both run on in time meanwhile, and hold their last values once they have ended. The note
    is held throughout, wherever the two began and were let go.
    """
    frames = instrument.frames_in(seconds)
    ends = [as_curves(instrument.controls, controls) for controls in (start, end)]

    def piece(begin: int, count: int) -> Controls:
        first, last = (take_frames(curves, begin, count) for curves in ends)
        share = np.arange(begin, begin + count) / (frames - 1) if frames > 1 else [0.5]
        if isinstance(instrument, Continuous):
            return instrument.blend(first, last, np.asarray(share, np.float32))
        blended = {}
        for name, control in instrument.controls.items():
            if control.timing or control.alias:
                continue
            weight = np.asarray(share, np.float32).reshape(count, *[1] * len(control.shape))
            curve = (1 - weight) * first[name] + weight * last[name]
            curve = curve if control.varies else (first[name][:1] + last[name][:1]) / 2
            blended[name] = control.limit(curve)  # Rounding can overshoot.
        return blended

    return in_pieces(instrument.controls, piece, frames)
