"""The events of a Standard MIDI File, read as leniently as sequencers write them."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from neurosynth_jax.errors import UserError, warn
from neurosynth_jax.io import limits

END_OF_TRACK = 0xFF  # As an event's status. Every track has one, at its last tick.
_TEMPO, _DEVICE_NAME, _PORT, _LAST = 0x51, 0x09, 0x21, 0x2F
_ENDING = b"\xff\x2f\x00"
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_TRACK_OR_FILE = re.compile(rb"MTrk|MThd\0\0\0")
_LONGEST_WRAPPER_BYTES = 4096  # Windows and the classic Mac OS put a header of their own first.


class Event(NamedTuple):
    seconds: float
    track: int
    port: int | bytes  # Each port has sixteen channels of its own. It may be known by name.
    status: int
    first: int
    second: int


class _Message(NamedTuple):
    tick: int
    status: int  # For a meta event, its kind, which is under 128.
    data: bytes


def read_events(path: Path) -> list[Event]:
    """The channel messages of all tracks, and the end of each track, in order."""
    if not path.is_file():
        raise UserError(f"no MIDI file at {path}: give a .mid file")
    if path.stat().st_size > limits.MAX_MIDI_BYTES:
        raise UserError(f"{path} is over {limits.MAX_MIDI_BYTES >> 20} MB: split it")
    data = path.read_bytes()
    start = data.find(b"MThd", 0, _LONGEST_WRAPPER_BYTES)
    if start < 0 or not any(data[start + 12 : start + 14]) or b"MTrk" not in data:
        raise UserError(f"{path} is not a whole MIDI file: export it again")

    events: list[Event] = []
    damaged, tracks = False, enumerate(_track_bodies(data, start))
    # Files that were joined follow one another, each with its own tempo and channels.
    for header, own in itertools.groupby(tracks, lambda one: one[1][0]):
        kind, division = (
            int.from_bytes(data[header + i : header + i + 2], signed=True) for i in (8, 12)
        )
        if not division:
            damaged = True
            break
        merged: list[tuple[_Message, int, int | bytes]] = []
        tick = 0
        for track, (_, body) in own:
            # In a file of type 2, tracks follow one another.
            messages, whole = _parse_track(body, tick if kind == 2 else 0)
            damaged, tick = damaged or not whole, messages[-1].tick
            ports = (x if header == start else f"{header} {x!r}".encode() for x in _ports(messages))
            merged += ((m, track, port) for m, port in zip(messages, ports, strict=True))
        merged.sort(key=lambda one: one[0].tick)
        events += _timed(merged, division, events[-1].seconds if events else 0.0)
    if damaged:
        warn(f"{path} is damaged or cut short: what comes before the damage was read")
    return events


def _track_bodies(data: bytes, place: int) -> Iterator[tuple[int, bytes]]:
    """The place of each track's file header, and its bytes.

    Unknown chunks are skipped. The header's count is not needed, and a length may be wrong.
    """
    header = place
    while place + 8 <= len(data):
        name, body = data[place : place + 4], place + 8
        header = place if name == b"MThd" else header
        end = body + int.from_bytes(data[place + 4 : body])
        fits = end == len(data) or bool(_CHUNK_NAME.match(data, end))
        if name == b"MTrk":
            ends_there = data.endswith(_ENDING, body, end)
            fits = fits and ends_there and data.find(_ENDING + b"MTrk", body, end) < 0
        else:
            fits = fits and (end == body + 6 if name == b"MThd" else bool(_CHUNK_NAME.match(name)))
        if not fits:
            match = _TRACK_OR_FILE.search(data, place + 4)
            end = match.start() if match else len(data)
        if name == b"MTrk":
            yield header, data[body:end]
        place = end


def _number(body: bytes, place: int) -> tuple[int, int]:
    """A number of up to four bytes, with seven bits in each, and the place after it."""
    value = 0
    for end in range(place, place + 4):
        value = value << 7 | body[end] & 0x7F
        if body[end] < 0x80:
            return value, end + 1
    raise IndexError("the number is too long")


def _parse_track(body: bytes, tick: int) -> tuple[list[_Message], bool]:
    """The messages that matter, ending in `END_OF_TRACK`, and whether all could be read."""
    messages, place, running, whole = [], 0, 0, True
    try:
        while place < len(body):
            delta, place = _number(body, place)
            status, place = (body[place], place + 1) if body[place] > 0x7F else (running, place)
            if status == 0xFF:
                status, (size, place) = body[place] & 0x7F, _number(body, place + 1)
            elif status in (0xF0, 0xF7):
                size, place = _number(body, place)
            elif status > 0xF0:
                size = _SYSTEM_DATA_BYTES.get(status, 0)
            elif status:
                size, running = 1 if 0xC0 <= status < 0xE0 else 2, status
            else:
                raise IndexError("data stands before any status")
            if place + size > len(body):
                raise IndexError("the track ends within a message")
            tick, data, place = tick + delta, body[place : place + size], place + size
            if 0x80 <= status < 0xF0 or status in (_TEMPO, _DEVICE_NAME, _PORT):
                messages.append(_Message(tick, status, data))
            if status == _LAST and not body.endswith(_ENDING, place):  # Else it came too early.
                break
    except IndexError:
        whole = False
    return [*messages, _Message(tick, END_OF_TRACK, b"")], whole


def _ports(messages: list[_Message]) -> Iterator[int | bytes]:
    """Each message's port. The first that a track names holds from its start."""
    kind = _PORT if any(m.status == _PORT for m in messages) else _DEVICE_NAME

    def named(message: _Message) -> int | bytes:
        return int.from_bytes(message.data[:1]) if kind == _PORT else message.data

    port = next((named(m) for m in messages if m.status == kind), 0)
    for message in messages:
        yield (port := named(message) if message.status == kind else port)


def _timed(
    merged: list[tuple[_Message, int, int | bytes]], division: int, since_seconds: float
) -> Iterator[Event]:
    # A negative division counts ticks in film frames, and then tempo does not matter.
    frame_rate = {29: 29.97}.get(-(division >> 8), -(division >> 8))
    tick_seconds = 0.5 / division if division > 0 else 1 / (frame_rate * max(division & 255, 1))
    since_tick = 0
    for (tick, status, data), track, port in merged:
        now = since_seconds + (tick - since_tick) * tick_seconds
        if status == _TEMPO and division > 0 and (tempo := int.from_bytes(data[:3])):
            since_seconds, since_tick, tick_seconds = now, tick, tempo / 1e6 / division
        elif status > 0x7F:
            first, second = (min(byte, 127) for byte in data.ljust(2, b"\0"))
            yield Event(now, track, port, status, first, second)
