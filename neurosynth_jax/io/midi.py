"""MIDI files as notes in seconds, with tempo, pedal, bends and controllers worked in."""

import bisect
import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurosynth_jax.errors import UserError, warn
from neurosynth_jax.io import limits
from neurosynth_jax.io.controllers import (
    CONTROL,
    RESET,
    SUSTAIN,
    WHOLE_ZONE,
    ChannelKey,
    Controllers,
    Curves,
)
from neurosynth_jax.io.smf import END_OF_TRACK, Event, read_events

_DRUM_CHANNEL = 9
NOTE_OFF, NOTE_ON = 0x8, 0x9
ALL_SOUND_OFF, ALL_NOTES_OFF = 120, 123
_SHORTEST_SECONDS, _OVERLAP_SECONDS = 0.02, 0.1
_VIBRATO_HZ = 5.5
CHORD_SECONDS, _GLIDE_SECONDS = 0.03, 0.05
JOINT_SECONDS = 0.02  # In which one note of a line gives way to the next.


class Slur(NamedTuple):
    """A further key, to which a note glides without a new attack."""

    seconds: float
    key: int
    velocity: int


@dataclasses.dataclass(frozen=True)
class Note:
    start_seconds: float
    end_seconds: float  # When its key and the sustain pedal are both up.
    key: int
    velocity: int
    channels: tuple[ChannelKey, ...]  # Its own, and in a zone also the master.
    slurs: tuple[Slur, ...] = ()
    longest_attack_seconds: float = math.inf
    next_seconds: float = math.inf  # When the next note of its line begins, which ends its release.

    def slurred(self, name: str, seconds: np.ndarray) -> np.ndarray:
        """Its "key" or its "velocity" at these times."""
        value = np.full(len(seconds), float(getattr(self, name)))
        first = bisect.bisect(self.slurs, (seconds[0] - _GLIDE_SECONDS,))
        last = bisect.bisect(self.slurs, (seconds[-1],))
        for index in range(max(first - 1, 0), last):
            share = np.clip((seconds - self.slurs[index].seconds) / _GLIDE_SECONDS, 0, 1)
            value += (getattr(self.slurs[index], name) - value) * share**2 * (3 - 2 * share)
        return value

    def leads_to(self, later: "Note") -> bool:
        """Whether `later` goes on with its line: it begins by this note's end, and is no chord."""
        begun, key, _ = self.slurs[-1] if self.slurs else (self.start_seconds, self.key, 0)
        follows = begun + CHORD_SECONDS < later.start_seconds < self.end_seconds + CHORD_SECONDS
        return follows and self.channels == later.channels and key != later.key

    def joined(self, later: "Note") -> "Note":
        slurs = (*self.slurs, Slur(later.start_seconds, later.key, later.velocity))
        return dataclasses.replace(self, end_seconds=later.end_seconds, slurs=slurs)


@dataclasses.dataclass(frozen=True)
class Tune:
    notes: list[Note]  # By their start.
    curves: dict[ChannelKey, Curves]

    @property
    def seconds(self) -> float:
        return max(note.end_seconds for note in self.notes)

    def pitch(self, note: Note, seconds: np.ndarray) -> np.ndarray:
        """The note's pitch at these times. After its end, a bend is the next note's."""
        held = np.clip(seconds, None, note.end_seconds - 1e-6)
        bend, depth = np.sum([self.curves[key].at(held) for key in note.channels], axis=0)
        turns = _VIBRATO_HZ * (seconds - note.start_seconds)
        return note.slurred("key", seconds) + bend + depth * np.sin(2 * np.pi * turns)

    def gain(self, note: Note, seconds: np.ndarray) -> np.ndarray:
        """What volume, expression, breath and pressure make of the note's amplitude."""
        gains = [self.curves[key].gain(seconds, note.end_seconds) for key in note.channels]
        return np.prod(gains, axis=0)

    def as_lines(self) -> "Tune":
        """As solo players have it: a note makes way for the next of its channel or zone."""
        parts: dict[ChannelKey, list[list[Note]]] = collections.defaultdict(list)
        for note in self.notes:
            chords = parts[note.channels[-1]]
            if not chords or note.start_seconds > chords[-1][0].start_seconds + CHORD_SECONDS:
                chords.append([])
            chords[-1].append(note)
        shaped = {}
        for chords in parts.values():
            reached = -math.inf  # The latest end so far.
            for chord, later in itertools.zip_longest(chords, chords[1:]):
                begins = later[0].start_seconds if later else math.inf
                for note in chord:
                    start, end = note.start_seconds, note.end_seconds
                    end = begins if start < begins < end <= begins + _OVERLAP_SECONDS else end
                    first_end = note.slurs[0].seconds if note.slurs else end
                    attack = 0 if start < reached + _OVERLAP_SECONDS else (first_end - start) / 2
                    attack = min(attack, note.longest_attack_seconds)
                    shaped[note] = dataclasses.replace(
                        note, end_seconds=end, longest_attack_seconds=attack, next_seconds=begins
                    )
                reached = max(reached, *(note.end_seconds for note in chord))
        return Tune([shaped[note] for note in self.notes], self.curves)

    def legato(self) -> "Tune":
        """With each note joined to the next where they meet. Chords and held notes stay."""
        starts = collections.defaultdict(list)
        for note in self.notes:
            starts[note.channels].append(note.start_seconds)
        notes: list[Note] = []
        lines: dict[tuple[ChannelKey, ...], int] = {}  # Each channel's last single note.
        for note in self.notes:
            near = (note.start_seconds + side * CHORD_SECONDS for side in (-1, 1))
            low, high = (bisect.bisect(starts[note.channels], seconds) for seconds in near)
            line = lines.pop(note.channels, None)
            is_single = high - low == 1
            last = notes[line] if is_single and line is not None else None
            if (
                last
                and line is not None
                and last.leads_to(note)
                and last.end_seconds <= note.end_seconds
            ):
                notes[line] = last.joined(note)
            else:
                line = len(notes)
                notes.append(note)
            if is_single:
                lines[note.channels] = line
        return Tune(notes, self.curves)


class _Score:
    """The events by what they concern. Each is known by its place, which orders those of a tick."""

    def __init__(self, events: Sequence[Event]) -> None:
        self.events, self.controllers = events, Controllers(events)
        self.keys: dict[tuple[ChannelKey, int], list[int]] = collections.defaultdict(list)
        self.heard_by: dict[int, tuple[ChannelKey, ...]] = {}  # For each note-on.
        self.track_ends: dict[int, int] = {}
        self._marks: dict[tuple[ChannelKey, int], list[int]] = collections.defaultdict(list)
        self._pedals: dict[ChannelKey, list[int]] = collections.defaultdict(list)  # Down, up, ...
        self.stuck = 0
        for place, event in enumerate(events):
            kind, channel = event.status >> 4, (event.port, event.status & 15)
            if event.status == END_OF_TRACK:
                self.track_ends[event.track] = place
            elif kind in (NOTE_OFF, NOTE_ON):
                self.keys[channel, event.first].append(place)
                if kind == NOTE_ON and event.second:
                    self.heard_by[place] = self.controllers.heard_by(*channel)
            else:
                self.controllers.take(event)
            if kind == CONTROL and event.first in (SUSTAIN, RESET):
                is_down = event.first == SUSTAIN and event.second >= 64
                if is_down != len(self._pedals[channel]) % 2:
                    self._pedals[channel].append(place)
            elif kind == CONTROL and event.first in (ALL_SOUND_OFF, ALL_NOTES_OFF):
                self._marks[channel, event.first].append(place)

    def notes(self, places: list[int]) -> Iterator[Note]:
        """Those of one key on one channel. They may overlap, unless they begin together."""
        events, last = self.events, None
        for on, off in sorted(self._pairs(places)):
            start, up = events[on].seconds, events[off].seconds
            end = events[self._sounds_until(on, off)].seconds
            note = Note(start, end, events[on].first, events[on].second, self.heard_by[on])
            if last:
                before, before_up = last
                if before.start_seconds == start:  # It is doubled.
                    end, up = max(end, before.end_seconds), max(up, before_up)
                    note = dataclasses.replace(before, end_seconds=end)
                # A repeated note often begins just before the last one's release.
                elif before_up - start <= _OVERLAP_SECONDS:
                    yield dataclasses.replace(before, end_seconds=min(before.end_seconds, start))
                else:
                    yield before
            last = note, up
        if last:
            yield last[0]

    def _pairs(self, places: list[int]) -> Iterator[tuple[int, int]]:
        """Each note-on with what releases it. Within a track, the first down is the first up."""
        tracks: dict[int, list[int]] = collections.defaultdict(list)
        down: collections.Counter[int] = collections.Counter()
        strays = []
        for place in places:
            track, is_on = self.events[place].track, place in self.heard_by
            if is_on or down[track]:
                tracks[track].append(place)
                down[track] += 1 if is_on else -1
            else:
                strays.append(place)
        for track, own in tracks.items():
            offs: collections.deque[int] = collections.deque()
            again: list[int] = []
            # Backwards, so that a lost note-off cuts one note short and shifts no others.
            for place in reversed(own):
                if place not in self.heard_by:
                    offs.append(place)
                    continue
                cuts = self._next_marks(place, ALL_NOTES_OFF, ALL_SOUND_OFF)
                if offs:
                    cuts.append(offs.popleft())
                else:
                    cuts += again + _after(strays, place)
                    self.stuck += not cuts
                yield place, min(cuts, default=self.track_ends[track])
                again = [place]

    def _next_marks(self, on: int, *controls: int) -> list[int]:
        lists = (self._marks[channel, x] for channel in self.heard_by[on] for x in controls)
        return [place for places in lists for place in _after(places, on)]

    def _sounds_until(self, on: int, off: int) -> int:
        ends = [off]
        for pedal in (self._pedals[channel] for channel in self.heard_by[on]):
            if (count := bisect.bisect(pedal, off)) % 2:
                ends += pedal[count : count + 1] or [self.track_ends[self.events[pedal[-1]].track]]
        return min([max(ends), *self._next_marks(on, ALL_SOUND_OFF)])


def _after(places: list[int], place: int) -> list[int]:
    """The first of the sorted `places` that comes after `place`, if there is one."""
    index = bisect.bisect(places, place)
    return places[index : index + 1]


def read_midi(path: Path, *, mpe: bool = False) -> Tune:
    """All tracks together, without the drum channel. Raises `UserError` if there is no note."""
    events = read_events(path)
    ports = dict.fromkeys(event.port for event in events if mpe)
    zones = [Event(0.0, 0, port, *message) for port in ports for message in WHOLE_ZONE]
    score, drums = _Score([*zones, *events]), 0
    notes: list[Note] = []
    for ((_, number), _), places in score.keys.items():
        ons = [place for place in places if place in score.heard_by]
        if number == _DRUM_CHANNEL and all(len(score.heard_by[on]) == 1 for on in ons):
            drums += len(ons)
        else:
            notes += _audible(score.notes(places))
    if not notes:
        but = " but drums (channel 10)" if drums else ""
        raise UserError(f"{path} has no notes{but}: give a MIDI file with a melody")
    notes.sort(key=lambda note: (note.start_seconds, note.key, note.channels[0][1]))
    tune = Tune(notes, score.controllers.curves())
    _check_size(path, tune)
    if drums:
        warn(f"{path}: the {drums} drum notes of channel 10 were left out")
    if score.stuck:
        warn(f"{path}: {score.stuck} of its notes lack a note-off, so each ends with its track")
    return tune


def _audible(notes: Iterable[Note]) -> Iterator[Note]:
    for note in notes:
        end = max(note.end_seconds, note.start_seconds + _SHORTEST_SECONDS)
        yield dataclasses.replace(note, end_seconds=end)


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
