"""MIDI files as notes in seconds, with tempo changes, sustain and pitch bend worked in."""

import collections
import dataclasses
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import mido
import numpy as np

from neurosynth_jax.errors import UserError, warn
from neurosynth_jax.io import limits

_DRUM_CHANNEL = 9
_SUSTAIN, _DATA, _DATA_FINE, _RESET = 64, 6, 38, 121
_PARAMETER_NUMBERS = (98, 99, 100, 101)
_ALL_SOUND_OFF, _ALL_NOTES_OFF = 120, 123
_SHORTEST_SECONDS, _OVERLAP_SECONDS = 0.02, 0.1
# A key signature that mido refuses. It is never used, so any other will do.
_ODD_KEY = re.compile(rb"\xff\x59\x02(?![\x00-\x07\xf9-\xff][\x00\x01])..", re.S)


@dataclasses.dataclass(frozen=True)
class Note:
    start_seconds: float
    end_seconds: float  # When its key and the sustain pedal are both up.
    key: int
    velocity: int
    channel: int


@dataclasses.dataclass(frozen=True)
class Tune:
    notes: list[Note]  # By their start.
    bends: dict[int, np.ndarray]  # For each channel, [2, changes]: seconds and semitones.

    @property
    def seconds(self) -> float:
        return max(note.end_seconds for note in self.notes)

    def pitch(self, note: Note, seconds: np.ndarray) -> np.ndarray:
        """The note's bent pitch at these times. After its end, the bend is the next note's."""
        changes, semitones = self.bends[note.channel]
        held = np.clip(seconds, None, note.end_seconds - 1e-6)
        return note.key + semitones[np.searchsorted(changes, held + 1e-9, side="right") - 1]


class _Channel:
    def __init__(self) -> None:
        self.notes: list[tuple[float, float, int, int]] = []
        self.bends = [(0.0, 0.0)]
        self.sounding: dict[int, tuple[float, int]] = {}
        self._down: set[int] = set()
        self._overlaps: dict[int, float] = {}
        self._pedal, self._bend_range = False, 2.0
        self._parameter: dict[int, int] = {}

    def take(self, now: float, message: mido.Message) -> None:
        if message.type == "note_on" and message.velocity:
            key = message.note
            if self.sounding.get(key, (None,))[0] != now:  # Else it is doubled.
                self._overlaps[key] = now if key in self._down else -math.inf
                self.end(now, [key])
                self.sounding[key] = (now, message.velocity)
            self._down.add(key)
        elif message.type in ("note_on", "note_off"):
            # A repeated note often begins just before the last one's release.
            if now - self._overlaps.pop(message.note, -math.inf) > _OVERLAP_SECONDS:
                self._down.discard(message.note)
        elif message.type == "pitchwheel":
            self.bends.append((now, self._bend_range * message.pitch / 8192))
        elif message.type == "control_change":
            self._control(now, message.control, message.value)
        if not self._pedal:
            self.end(now, [key for key in self.sounding if key not in self._down])

    def _control(self, now: float, control: int, value: int) -> None:
        sets_bend_range = self._parameter == {100: 0, 101: 0}
        if control == _SUSTAIN:
            self._pedal = value >= 64
        elif control in _PARAMETER_NUMBERS:
            self._parameter = self._parameter | {control: value} if control >= 100 else {}
        elif control == _DATA and sets_bend_range:
            self._bend_range = value
        elif control == _DATA_FINE and sets_bend_range:
            self._bend_range = int(self._bend_range) + value / 100
        elif control in (_ALL_NOTES_OFF, _ALL_SOUND_OFF):
            self._down.clear()
            self.end(now, list(self.sounding) if control == _ALL_SOUND_OFF else [])
        elif control == _RESET:
            self._pedal = False
            self.bends.append((now, 0.0))

    def end(self, now: float, keys: list[int]) -> None:
        for key in keys:
            if key in self.sounding:
                start, velocity = self.sounding.pop(key)
                self.notes.append((start, max(now, start + _SHORTEST_SECONDS), key, velocity))


def read_midi(path: Path) -> Tune:
    """All tracks together, without the drum channel. Raises `UserError` if there is no note."""
    channels: dict[int, _Channel] = collections.defaultdict(_Channel)
    now = 0.0
    for now, message in _timed_messages(path):
        if hasattr(message, "channel") and not message.is_meta:
            channels[message.channel].take(now, message)
    for channel in channels.values():
        channel.end(now, list(channel.sounding))
    drums = len(channels.pop(_DRUM_CHANNEL, _Channel()).notes)
    notes = [Note(*note, number) for number, c in channels.items() for note in c.notes]
    if not notes:
        but = " but drums (channel 10)" if drums else ""
        raise UserError(f"{path} has no notes{but}: give a MIDI file with a melody")
    if drums:
        warn(f"{path}: the {drums} drum notes of channel 10 were left out")
    notes.sort(key=lambda note: (note.start_seconds, note.key, note.channel))
    tune = Tune(notes, {number: np.array(c.bends).T for number, c in channels.items()})
    _check_size(path, tune)
    return tune


def _check_size(path: Path, tune: Tune) -> None:
    if tune.seconds > limits.MAX_SECONDS:
        raise UserError(f"{path} lasts {tune.seconds:.0f} s: cut it to {limits.MAX_SECONDS} s")
    starts = np.array([note.start_seconds for note in tune.notes])
    ends = np.sort([note.end_seconds for note in tune.notes])
    # Counted with the second after each, in which a note may still be dying away.
    at_once = np.arange(1, len(starts) + 1) - np.searchsorted(ends + 1, starts, side="right")
    if at_once.max() > limits.MAX_NOTES_AT_ONCE:
        raise UserError(
            f"{path} has {at_once.max()} notes within a second: "
            f"thin them to {limits.MAX_NOTES_AT_ONCE}"
        )


def _timed_messages(path: Path) -> Iterator[tuple[float, mido.Message]]:
    if not path.is_file():
        raise UserError(f"no MIDI file at {path}: give a .mid file")
    if path.stat().st_size > limits.MAX_MIDI_BYTES:
        raise UserError(f"{path} is over {limits.MAX_MIDI_BYTES >> 20} MB: split it")
    data = path.read_bytes()
    if data.startswith(b"RIFF"):  # Windows wraps MIDI files thus.
        data = data[max(data.find(b"MThd"), 0) :]
    try:
        file = mido.MidiFile(
            file=io.BytesIO(_ODD_KEY.sub(b"\xff\x59\x02\x00\x00", data)), clip=True
        )
        if not file.ticks_per_beat:
            raise ValueError("a beat has no ticks")
    except Exception as error:  # mido raises many kinds, and plain Exception too.
        cause = str(error) or "it ends early"
        raise UserError(f"{path} is not a whole MIDI file ({cause}): export it again") from None

    events, tick = [], 0
    for track in file.tracks:
        tick = tick if file.type == 2 else 0  # In type 2, tracks follow one another.
        for message in track:
            tick += message.time
            events.append((tick, message))
    events.sort(key=lambda event: event[0])
    division = file.ticks_per_beat
    # A negative division counts ticks in film frames, and then tempo does not matter.
    frame_rate = {29: 29.97}.get(-(division >> 8), -(division >> 8))
    tick_seconds = 0.5 / division if division > 0 else 1 / (frame_rate * max(division & 255, 1))
    now, last_tick = 0.0, 0
    for tick, message in events:
        now, last_tick = now + min(tick - last_tick, 2**53) * tick_seconds, tick
        if message.type == "set_tempo" and division > 0:
            tick_seconds = message.tempo / 1e6 / division
        yield now, message
