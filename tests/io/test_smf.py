"""MIDI files as sequencers write them, made here byte by byte."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mido.midifiles.meta import encode_variable_int

from neurosynth_jax import AudioWarning
from neurosynth_jax.io import limits
from neurosynth_jax.io.midi import read_midi
from tests.helpers import note_off, note_on, read_or_refused, write_midi

pytestmark = pytest.mark.filterwarnings("error::neurosynth_jax.AudioWarning")
TICKS = 960  # In a second.
END = b"\xff\x2f\x00"
STRANGERS = [
    b"\xff\x08\x04Solo",
    b"\xff\x60\x00",
    b"\xff\x59\x02\x40\x07",
    b"\xf0\x02\x7e\xf7",
    b"\xf8",
]
SCALE = [(62, 0, 0.5), (66, 0.5, 1), (69, 1, 1.5), (74, 1.5, 2)]


def chunk(name, body, error=0):
    return name + struct.pack(">I", max(len(body) + error, 0)) + body


def track(events, *, error=0, running=False):
    body, now, status = b"", 0, None
    for tick, message in sorted(events, key=lambda event: event[0]):
        body += bytes(encode_variable_int(tick - now))
        body += message[1:] if running and message[0] == status else message
        now, status = tick, message[0] if message[0] < 0xF0 else status
    return chunk(b"MTrk", body + b"\0" + END, error)


def notes(spans, channel=0):
    ons = [(round(TICKS * start), bytes([0x90 + channel, key, 90])) for key, start, _ in spans]
    return [(round(TICKS * end), bytes([0x90 + channel, key, 0])) for key, _, end in spans] + ons


def header(count=1, error=0):
    return chunk(b"MThd", struct.pack(">3H", 1, count, TICKS // 2), error)


def read(tmp_path, data):
    (tmp_path / "a.mid").write_bytes(data)
    found = read_midi(tmp_path / "a.mid").notes
    return [(x.key, round(x.start_seconds, 6), round(x.end_seconds, 6)) for x in found]


@pytest.mark.parametrize(
    "data",
    [
        header() + chunk(b"XFIH", b"MTrk" + track(notes([(50, 0, 1)]))) + track(notes(SCALE)),
        header() + track(notes(SCALE), error=3),
        header(2) + track(notes(SCALE[:2]), error=-9) + track(notes(SCALE[2:]), error=-999),
        header(2) + track(notes(SCALE[:2]), error=30) + track(notes(SCALE[2:])),
        header(0) + track(notes(SCALE[:2])) + b"\0\0" + track(notes(SCALE[2:])) + b"\x1a" * 99,
        header(9, error=4) + track(notes(SCALE)),
        header() + track([(100, END), *notes(SCALE)]),
        header() + chunk(b"MTrk", track(notes(SCALE))[8:-4]),
        b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + header() + track(notes(SCALE)),
    ],
)
def test_wrong_lengths_and_counts_and_unknown_chunks_do_no_harm(tmp_path, data):
    assert read(tmp_path, data) == SCALE


def test_an_unknown_meta_event_keeps_the_rest_before_it(tmp_path):
    late = [(key, start + (start >= 1), end + (start >= 1)) for key, start, end in SCALE]
    assert read(tmp_path, header() + track([(2 * TICKS, STRANGERS[0]), *notes(late)])) == late


def test_a_file_that_was_cut_off_plays_to_the_cut_with_a_warning(tmp_path):
    with pytest.warns(AudioWarning) as said:
        assert read(tmp_path, (header() + track(notes(SCALE)))[:-10])[:3] == SCALE[:3]
    assert "cut short" in str(said[0].message)


@settings(max_examples=100)
@given(
    score=st.lists(
        st.tuples(st.integers(60, 62), st.integers(0, 12), st.integers(0, 3), st.integers(0, 8)),
        min_size=1,
        max_size=12,
        unique_by=lambda note: note[:2],
    ),
    ports=st.lists(st.integers(0, 2), min_size=4, max_size=4),
    strangers=st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(STRANGERS)), max_size=4),
    error=st.integers(-20, 20),
    running=st.booleans(),
)
def test_any_split_of_a_score_gives_its_notes(tmp_path, score, ports, strangers, error, running):
    data, expected = header(len(strangers)), []
    for number, port in enumerate(ports):
        events = [(0, bytes([0xFF, 0x21, 1, port])), *strangers]
        for key, start, _, channel in (note for note in score if note[2] == number):
            expected.append((key, start / 4, start / 4 + (key - 59) / 2))  # So keys overlap.
            events += notes(expected[-1:], channel)
        data += track(events, error=error, running=running) + chunk(b"XFKM", b"\x90\x3c\x7f")
    assert sorted(read(tmp_path, data)) == sorted(expected)


CONTROLS = [
    b"\xb0\x65\0",
    b"\xb0\x64\6",
    b"\xb0\6\x0f",
    b"\xe1\0\x50",
    b"\xd1\x40",
    b"\xb0\x40\x7f",
]
CONTROLS += [b"\xb1\x0b\x20", b"\xff\x51\3\6\x1a\x80", b"\xff\x21\1\1", *STRANGERS]
RICH = header(2) + track([*enumerate(CONTROLS), *notes(SCALE, 1)]) + track(notes(SCALE))


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, len(RICH)), st.integers(0, 4), st.binary(max_size=4))))
def test_a_mutated_file_is_read_or_refused_in_little_memory(tmp_path, edits):
    data = bytearray(RICH)
    for place, count, replacement in edits:
        data[place : place + count] = replacement
    (tmp_path / "a.mid").write_bytes(data)
    with read_or_refused(most_bytes=2**22):
        tune = read_midi(tmp_path / "a.mid")
        for note in tune.notes:
            assert 0 <= note.start_seconds < note.end_seconds <= limits.MAX_SECONDS
            seconds = np.linspace(note.start_seconds, note.end_seconds, 5)
            assert np.isfinite([tune.pitch(note, seconds), tune.gain(note, seconds)]).all()


def test_files_that_were_joined_play_one_after_the_other(tmp_path):
    parts = [write_midi(tmp_path, [note_on(0, x), note_off(2, x)]).read_bytes() for x in (60, 62)]
    (tmp_path / "both.mid").write_bytes(b"".join(parts))
    notes = read_midi(tmp_path / "both.mid").notes
    assert [(x.key, x.start_seconds, x.end_seconds) for x in notes] == [(60, 0, 1), (62, 1, 2)]
