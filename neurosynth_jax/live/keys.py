"""MIDI messages as they come, read as those of a file are."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.io.controllers import CONTROL, RESET, SUSTAIN, ChannelKey, Controllers
from neurosynth_jax.io.midi import ALL_NOTES_OFF, ALL_SOUND_OFF, NOTE_OFF, NOTE_ON, Tune
from neurosynth_jax.io.smf import Event


class Knob(NamedTuple):
    """A control that a MIDI controller turns."""

    name: str
    low: float
    high: float
    in_octaves: bool

    @classmethod
    def parse(cls, text: str, edits: Edits) -> tuple[int, Self]:
        """The controller's number and its knob, from NUMBER=NAME or NUMBER=NAME:LOW:HIGH."""
        number, _, rest = text.partition("=")
        name, *ends = (part.strip() for part in rest.split(":"))
        malformed = UserError(f"--cc {text}: write NUMBER=NAME or NUMBER=NAME:LOW:HIGH, as in 74=x")
        if not number.strip().isdecimal() or not name or len(ends) not in (0, 2):
            raise malformed
        check_range("the controller of --cc", int(number), 0, ALL_SOUND_OFF - 1)
        control = edits.control(name)
        try:
            low, high = map(float, ends or control.trained or (control.minimum, control.maximum))
        except ValueError:
            raise malformed from None
        for end in (low, high):
            dataclasses.replace(edits, values={**edits.values, name: np.array([end])})  # It checks.
        return int(number), cls(name, low, high, control.unit == "Hz" and min(low, high) > 0)

    def at(self, value: int) -> np.ndarray:
        spaced = np.geomspace if self.in_octaves else np.linspace
        return spaced(self.low, self.high, 128)[value : value + 1]


class Press(NamedTuple):
    channels: tuple[ChannelKey, ...]
    key: int
    velocity: int


class Keys:
    """Which notes are held, and what controllers do to them."""

    def __init__(self, edits: Edits, knobs: Mapping[int, Knob]) -> None:
        self.edits, self._knobs = edits, knobs
        self.sounding: list[Press] = []  # Held by a key or a pedal, in the order of their strokes.
        self.down: list[Press] = []
        self.silenced: list[ChannelKey] = []  # By All Sound Off. The player clears it.
        self._controllers, self._pedals = Controllers([]), set[ChannelKey]()
        self._tunes: dict[tuple[ChannelKey, ...], Tune] = {}

    def tune(self, press: Press) -> Tune:
        """Its channels' controllers, as constants. It is the same object until one changes."""
        if press.channels not in self._tunes:
            self._tunes[press.channels] = Tune([], self._controllers.curves(press.channels))
        return self._tunes[press.channels]

    def take(self, message: Sequence[int]) -> Press | None:
        """Returns a new stroke."""
        status, first, second = [*message, 0, 0][:3]
        kind, channel = status >> 4, (0, status & 15)
        if kind in (NOTE_OFF, NOTE_ON):
            return self._strike(channel, first, second * (kind == NOTE_ON))
        if kind == CONTROL and (knob := self._knobs.get(first)):
            self.edits = dataclasses.replace(
                self.edits, values={**self.edits.values, knob.name: knob.at(second)}
            )
        elif NOTE_ON < kind < 0xF:
            self._controllers.take(Event(0.0, 0, 0, status, first, second))
            self._tunes = {key: x for key, x in self._tunes.items() if channel not in key}
            if kind == CONTROL:
                self._switch(channel, first, second)
        return None

    def release_all(self) -> None:
        self.down, self.sounding = [], []

    def _strike(self, channel: ChannelKey, key: int, velocity: int) -> Press | None:
        def others(presses: list[Press]) -> list[Press]:
            return [x for x in presses if (x.channels[0], x.key) != (channel, key)]

        self.down = others(self.down)
        if not velocity:
            self._settle()
            return None
        press = Press(self._controllers.heard_by(*channel), key, velocity)
        self.down, self.sounding = [*self.down, press], [*others(self.sounding), press]
        return press

    def _switch(self, channel: ChannelKey, control: int, value: int) -> None:
        if control in (SUSTAIN, RESET):
            is_down = control == SUSTAIN and value >= 64
            self._pedals = self._pedals | {channel} if is_down else self._pedals - {channel}
        if control in (ALL_NOTES_OFF, ALL_SOUND_OFF):
            self.down = [press for press in self.down if channel not in press.channels]
        if control == ALL_SOUND_OFF:
            self.sounding = [press for press in self.sounding if channel not in press.channels]
            self.silenced.append(channel)
        self._settle()

    def _settle(self) -> None:
        self.sounding = [
            x for x in self.sounding if x in self.down or self._pedals & set(x.channels)
        ]
