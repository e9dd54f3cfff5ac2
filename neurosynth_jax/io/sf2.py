"""The SoundFont file: its presets, and version 3's compressed samples as version 2's plain ones."""

import io
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import soundfile

from neurosynth_jax.errors import UserError
from neurosynth_jax.io import limits

_PRESET = struct.Struct("<20sHH14x")  # Name, program, bank.
_SAMPLE = struct.Struct("<20s4I8sH")  # Name, start, end, the loop's two ends, tuning, type.
_COMPRESSED = 0x10
_GUARD_SAMPLES = 46  # Zeros that the format asks for after each sample.

Sections = dict[bytes, dict[bytes, memoryview]]


def read(path: Path) -> bytes:
    """The file as SoundFont 2, which is all that the renderer plays."""
    _check_size(path, path.stat().st_size)
    font = path.read_bytes()
    sections = _sections(font)
    if sections.get(b"INFO", {}).get(b"ifil", b"")[:2] != b"\3\0":
        return font
    try:
        return _decompressed(path, sections)
    except (soundfile.LibsndfileError, struct.error, KeyError):
        raise UserError(f"{path} has damaged samples: pass an intact SoundFont") from None


def presets(font: bytes) -> Iterator[tuple[str, int, int]]:
    """The name, bank and program of each preset header."""
    for header in _preset_headers(font):
        name, program, bank = _PRESET.unpack(header)
        yield name.partition(b"\0")[0].decode("latin-1").strip(), bank, program


def renumbered(font: bytes, numbers: Mapping[tuple[int, int], tuple[int, int]]) -> bytes:
    """The font with another bank and program for those presets that have one in `numbers`."""
    for header in _preset_headers(changed := bytearray(font)):
        _, program, bank = _PRESET.unpack(header)
        bank, program = numbers.get((bank, program), (bank, program))
        header[20:24] = struct.pack("<HH", program, bank)
    return bytes(changed)


def _preset_headers(font: bytes | bytearray) -> Iterator[memoryview]:
    headers = _sections(font).get(b"pdta", {}).get(b"phdr", memoryview(b""))
    for index in range(len(headers) // _PRESET.size - 1):  # The last ends the list.
        yield headers[index * _PRESET.size :][: _PRESET.size]


def _check_size(path: Path, size: int) -> None:
    if size > limits.MAX_SOUNDFONT_BYTES:
        limit_mb = limits.MAX_SOUNDFONT_BYTES >> 20
        raise UserError(f"{path} is over {limit_mb} MB, uncompressed: use a smaller one")


def _chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    while len(data) >= 8:
        name, size = struct.unpack_from("<4sI", data)
        yield name, data[8 : 8 + size]
        data = data[8 + size :]
        if size % 2 and data[:4] != b"LIST":  # Version 3's writers leave out the byte of padding.
            data = data[1:]


def _sections(font: bytes | bytearray) -> Sections:
    if font[:4] != b"RIFF" or font[8:12] != b"sfbk":
        return {}
    return {bytes(x[:4]): dict(_chunks(x[4:])) for _, x in _chunks(memoryview(font)[12:])}


def _chunk(name: bytes, *parts: bytes | memoryview) -> bytes:
    size = sum(map(len, parts))
    size += size % 2
    return b"".join([struct.pack("<4sI", name, size), *parts]).ljust(8 + size, b"\0")


def _decompressed(path: Path, sections: Sections) -> bytes:
    stored, samples, headers = sections[b"sdta"][b"smpl"], bytearray(), bytearray()
    *rows, last = _SAMPLE.iter_unpack(sections[b"pdta"][b"shdr"] or bytes(_SAMPLE.size))
    for name, start, end, *loop, tuning, kind in rows:
        first = len(samples) // 2
        if kind & _COMPRESSED:  # Its ends count bytes, and its loop starts from the sample.
            with soundfile.SoundFile(io.BytesIO(stored[start : end + 1])) as file:
                _check_size(path, len(samples) + 2 * file.frames)
                audio = file.read(dtype="float32", always_2d=True)[:, 0]
            samples += np.round(32_767 * audio.clip(-1, 1)).astype("<i2").tobytes()
        else:
            samples += stored[2 * start : 2 * end]
            _check_size(path, len(samples))
            loop = [max(place - start, 0) for place in loop]
        places = first, len(samples) // 2, *(first + place for place in loop)
        headers += _SAMPLE.pack(name, *places, tuning, kind & ~_COMPRESSED)
        samples += bytes(2 * _GUARD_SAMPLES)
    sections[b"INFO"][b"ifil"] = memoryview(struct.pack("<HH", 2, 1))
    sections[b"sdta"] = {b"smpl": memoryview(samples)}
    sections[b"pdta"][b"shdr"] = memoryview(headers + _SAMPLE.pack(*last))
    lists = (
        _chunk(b"LIST", kind, *(_chunk(name, data) for name, data in chunks.items()))
        for kind, chunks in sections.items()
    )
    return _chunk(b"RIFF", b"sfbk", *lists)
