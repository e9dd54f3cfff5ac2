"""What bends, controllers and MIDI Polyphonic Expression (MPE) do to the notes of a channel."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurosynth_jax.io.smf import Event

CONTROL, PRESSURE, BEND = 0xB, 0xD, 0xE  # The upper half of a status.
SUSTAIN, RESET = 64, 121
_MODULATION, _BREATH, _VOLUME, _EXPRESSION = 1, 2, 7, 11
_DATA, _DATA_FINE = 6, 38
_BEND_RANGE, _ZONE = {101: 0, 100: 0}, {101: 0, 100: 6}  # Registered parameters.
_PLAIN = {_MODULATION: 0, _BREATH: 127, _VOLUME: 100, _EXPRESSION: 127}  # As General MIDI starts.
_MEMBER_BEND_SEMITONES, _FULL_PRESSURE_DB = 48.0, 12
_FULL_VIBRATO_SEMITONES = 0.5
_RAMP_SECONDS = 0.005  # A step in gain would click.

# The messages that declare a zone of all channels, with the first as its master.
WHOLE_ZONE = [(CONTROL << 4, *x) for x in (*_ZONE.items(), (_DATA, 15), (101, 127), (100, 127))]

ChannelKey = tuple[int | bytes, int]  # The port and the channel, from 0.


class Expression(NamedTuple):
    bend: float  # Semitones.
    gain: float
    vibrato: float  # Its depth, in semitones to each side.


@dataclasses.dataclass(frozen=True)
class Curves:
    """One channel's `Expression` over time."""

    seconds: np.ndarray
    values: np.ndarray  # [changes, 3]
    ramps: tuple[np.ndarray, np.ndarray]  # The gain, as points to join by straight lines.

    def at(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bend and the depth of vibrato."""
        rows = np.searchsorted(self.seconds, seconds + 1e-9, side="right") - 1
        return self.values[rows, 0], self.values[rows, 2]

    def gain(self, seconds: np.ndarray, end_seconds: float) -> np.ndarray:
        """It holds from `end_seconds` on, since a change there is meant for the next note."""
        return np.interp(np.minimum(seconds, end_seconds - _RAMP_SECONDS), *self.ramps)


class _Channel:
    def __init__(self) -> None:
        self.master: int | None = None  # Of the zone that it is a member of.
        self.bend_range, self.bend, self.pressure = 2.0, 0.0, 0
        self.levels, self.has_breath = dict(_PLAIN), False
        self.parameter: dict[int, int] = {}
        self.changes = {0.0: Expression(0.0, 1.0, 0.0)}

    def record(self, seconds: float) -> None:
        share = {number: level / (_PLAIN[number] or 127) for number, level in self.levels.items()}
        gain = (share[_VOLUME] * share[_EXPRESSION] * share[_BREATH]) ** 2
        gain *= 10 ** (_FULL_PRESSURE_DB / 20 * self.pressure / 127)
        vibrato = _FULL_VIBRATO_SEMITONES * share[_MODULATION]
        self.changes[seconds] = Expression(self.bend, gain, vibrato)

    def curves(self) -> Curves:
        seconds, values = np.array(list(self.changes)), np.array(list(self.changes.values()))
        starts = np.maximum(seconds[1:] - _RAMP_SECONDS, seconds[:-1])
        times = np.append(0, np.stack([starts, seconds[1:]], axis=1))
        return Curves(seconds, values, (times, np.repeat(values[:, 1], 2)[:-1]))


class Controllers:
    """The state of every channel, as the events of a file change it."""

    def __init__(self, events: Sequence[Event]) -> None:
        """`events` are all that will be taken, if they are known in advance."""
        self._channels: dict[ChannelKey, _Channel] = {}
        for event in events:
            self._notice_breath(event)

    def _notice_breath(self, event: Event) -> None:
        """Many files set breath to 0 along with every other controller, and never use it."""
        if event.status >> 4 == CONTROL and event.first == _BREATH and event.second:
            self._channel(event.port, event.status & 15).has_breath = True

    def _channel(self, port: int | bytes, number: int) -> _Channel:
        return self._channels.get((port, number)) or self._channels.setdefault(
            (port, number), _Channel()
        )

    def heard_by(self, port: int | bytes, number: int) -> tuple[ChannelKey, ...]:
        """The channels that shape a note which starts now: its own, and its zone's master."""
        master = self._channel(port, number).master
        return ((port, number),) if master is None else ((port, number), (port, master))

    def curves(self, only: Sequence[ChannelKey] = ()) -> dict[ChannelKey, Curves]:
        return {key: self._channel(*key).curves() for key in only or list(self._channels)}

    def take(self, event: Event) -> None:
        self._notice_breath(event)
        kind, channel = event.status >> 4, self._channel(event.port, event.status & 15)
        if kind == BEND:
            channel.bend = channel.bend_range * ((event.second << 7 | event.first) / 8192 - 1)
        elif kind == PRESSURE and channel.master is not None:
            channel.pressure = event.first
        elif kind == CONTROL and event.first == RESET:
            channel.levels = _PLAIN | {_VOLUME: channel.levels[_VOLUME]}
            channel.bend, channel.pressure = 0.0, 0
        elif kind == CONTROL and event.first in _PLAIN:
            if event.first != _BREATH or channel.has_breath:
                channel.levels[event.first] = event.second
        else:
            if kind == CONTROL:
                self._set_parameter(event, channel)
            return
        channel.record(event.seconds)

    def _set_parameter(self, event: Event, channel: _Channel) -> None:
        control, value, number = event.first, event.second, event.status & 15
        if control in (98, 99, 100, 101):
            channel.parameter = channel.parameter | {control: value} if control >= 100 else {}
        elif control in (_DATA, _DATA_FINE) and channel.parameter == _BEND_RANGE:
            semitones = value if control == _DATA else int(channel.bend_range) + value / 100
            # The members of a zone share one range.
            for other in self._members(event.port, channel.master) or [channel]:
                other.bend_range = semitones
        elif control == _DATA and channel.parameter == _ZONE and number in (0, 15):
            for member in (channel, *self._members(event.port, number)):
                member.master, member.bend_range = None, 2.0
            for distance in range(1, min(value, 15) + 1):
                member = self._channel(event.port, abs(number - distance))
                member.master, member.bend_range = number, _MEMBER_BEND_SEMITONES

    def _members(self, port: int | bytes, master: int | None) -> list[_Channel]:
        channels = (self._channel(port, number) for number in range(16 * (master is not None)))
        return [channel for channel in channels if channel.master == master]
