"""Compressed SoundFonts."""

import contextlib
import functools
import io
import struct

import numpy as np
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax import UserError
from neurosynth_jax.datasets.soundfont import open_soundfont
from neurosynth_jax.io import sf2
from tests.helpers import strongest_hz, tone


def chunk(name, *parts):
    return name + struct.pack("<I", sum(map(len, parts))) + b"".join(parts)


@functools.cache
def compressed_font():
    """One preset, which loops a Vorbis sample of 440 Hz. As in real files, no chunk is padded."""
    file = io.BytesIO()
    soundfile.write(file, tone(440, seconds=0.5, rate=22_000), 22_000, format="OGG")
    ogg = file.getvalue()
    zones, modulators = struct.pack("<4H", 0, 0, 1, 0), bytes(10)
    sample = struct.pack("<20s5IBbHH", b"a", 0, len(ogg), 2000, 9000, 22_000, 69, 0, 0, 0x11)
    tables = {
        b"phdr": b"".join(struct.pack("<20s3H12x", b"a", 0, 0, zone) for zone in (0, 1)),
        b"pbag": zones,
        b"pmod": modulators,
        b"pgen": struct.pack("<4H", 41, 0, 0, 0),
        b"inst": b"".join(struct.pack("<20sH", b"a", zone) for zone in (0, 1)),
        b"ibag": struct.pack("<4H", 0, 0, 2, 0),
        b"imod": modulators,
        b"igen": struct.pack("<6H", 54, 1, 53, 0, 0, 0),
        b"shdr": sample + bytes(46),
    }
    return chunk(
        b"RIFF",
        b"sfbk",
        chunk(b"LIST", b"INFO", chunk(b"ifil", struct.pack("<2H", 3, 1))),
        chunk(b"LIST", b"sdta", chunk(b"smpl", ogg, bytes(1 - len(ogg) % 2))),
        chunk(b"LIST", b"pdta", *(chunk(name, data) for name, data in tables.items())),
    )


def test_an_sf3_plays_in_tune_and_loops(tmp_path):
    (tmp_path / "a.sf3").write_bytes(compressed_font())
    source = open_soundfont(tmp_path / "a.sf3")
    (clip,) = (clip for clip in source.clips if clip.pitch == 81)
    late = source.read(clip, 16_000, 2)[16_000:]
    assert abs(strongest_hz(late, 16_000) - 880) < 2 and np.std(late) > 0.3


@given(place=st.floats(0, 0.999), noise=st.binary(max_size=4))
def test_a_damaged_sf3_is_read_or_refused(tmp_path, place, noise):
    font = bytearray(compressed_font())
    at = int(place * len(font))
    font[at : at + 4 if noise else None] = noise
    (tmp_path / "a.sf3").write_bytes(font)
    with contextlib.suppress(UserError):
        assert len(list(sf2.presets(sf2.read(tmp_path / "a.sf3")))) <= 1
