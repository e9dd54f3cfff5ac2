"""Compressed SoundFonts, and presets that MIDI cannot number."""

import contextlib
import functools
import io
import struct

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax import UserError
from neurosynth_jax.datasets.drums import open_drums
from neurosynth_jax.datasets.soundfont import built_in_path, open_soundfont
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


def renumbered(path, name, bank, program):
    """The built-in SoundFont, with other numbers for the preset of that name."""
    font = bytearray(built_in_path().read_bytes())
    struct.pack_into("<2H", font, font.index(name, font.index(b"phdr")) + 20, program, bank)
    path.write_bytes(font)
    return path


def sound_of(source, ending):
    (clip,) = (clip for clip in source.clips if clip.name.endswith(ending))
    return source.read(clip, 16_000, 0.2)


@pytest.mark.parametrize(("bank", "program"), [(0, 130), (200, 5), (65_535, 65_535)])
def test_a_preset_plays_whatever_its_numbers(tmp_path, bank, program):
    source = open_soundfont(renumbered(tmp_path / "a.sf2", b"Violin", bank, program))
    name = f"{f'bank{bank}_' * bool(bank)}program{program:03}-069"
    np.testing.assert_array_equal(sound_of(source, name), sound_of(open_soundfont(), "040-069"))


def test_presets_that_give_no_notes_are_named(tmp_path):
    skipped = dict(open_soundfont(renumbered(tmp_path / "a.sf2", b"Violin", 0, 41)).skipped)
    assert "drum kit" in skipped["Standard (bank 128, program 0)"]
    assert sum("bank 0, program 41" in name for name in skipped) == 1
    assert not open_soundfont().skipped


def test_a_kit_plays_whatever_its_number(tmp_path):
    font = bytearray(compressed_font())
    struct.pack_into("<2H", font, font.index(b"phdr") + 28, 130, 128)
    (tmp_path / "a.sf3").write_bytes(font)
    assert sound_of(open_drums(tmp_path / "a.sf3"), "kick_00").any()


@given(place=st.floats(0, 0.999), noise=st.binary(max_size=4))
def test_a_damaged_sf3_is_read_or_refused(tmp_path, place, noise):
    font = bytearray(compressed_font())
    at = int(place * len(font))
    font[at : at + 4 if noise else None] = noise
    (tmp_path / "a.sf3").write_bytes(font)
    with contextlib.suppress(UserError):
        assert len(list(sf2.presets(sf2.read(tmp_path / "a.sf3")))) <= 1
