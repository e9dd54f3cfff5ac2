"""Where the sound in a file really lies, whatever its headers say.

Files get joined end to end, and a recorder that dies never writes its sizes. A decoder that
believes the first header then stops early, so each recording is found and mended first.
"""

import dataclasses
import mmap
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

Data = bytes | mmap.mmap

_ID3 = rb"ID3[\x02-\x04]\x00[\x00-\xf0][\x00-\x7f]{4}"
_TAG = re.compile(_ID3)
_TRAILER = re.compile(_ID3 + rb"|TAG|APETAGEX")
_MPEG_FRAME = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]")
# A tag, or the frame that holds a file's length.
_MPEG_START = re.compile(
    _ID3 + rb"[A-Z\0]{3}|\xff[\xe2\xe3\xf2\xf3\xfa\xfb].{2,4}\0{9,32}(?:Xing|Info)\0\0\0", re.S
)
_OGG_FIRST_PAGE, _OGG_LATER_PAGE = re.compile(b"OggS\0\x02"), re.compile(b"OggS\0[\0\x01\x04\x05]")
_FLAC = re.compile(b"fLaC[\0\x80]\0\0\x22")
_OTHER_STARTS = (
    re.compile(rb"\x1aE\xdf\xa3.{1,48}?(?:webm|matroska)", re.S),
    re.compile(rb"\0\0\0.ftyp(?:M4A |isom|mp4[12]|qt  )", re.S),
)
_AU = re.compile(rb"\.snd\0\0.{6}\0\0\0[\x01-\x1b]", re.S)
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_NOT_ZERO = re.compile(rb"[^\0]")
_MOST_JUNK_BYTES = 256  # Fewer than this after the stated end are taken for junk.
_SEARCH_BYTES = 2**23
_MPEG_IN_WAV = (0x50, 0x55)


@dataclasses.dataclass(frozen=True)
class Recording:
    """One of the files that were joined, or the only one."""

    start: int
    end: int
    patches: dict[int, bytes] = dataclasses.field(default_factory=dict)  # By place in the file.
    needs_pyav: bool = False  # libsndfile would misread it, or print about it.
    remark: str = ""


class _Layout(NamedTuple):
    """A format of named chunks, each with its size."""

    start: re.Pattern[bytes]
    header_bytes: int
    samples_name: bytes
    order: Literal["little", "big"]
    name_bytes: int = 4
    size_bytes: int = 4
    alignment: int = 2
    size_counts_header: bool = False


class _Chunk(NamedTuple):
    name: bytes
    content: int  # Where it starts.
    size: int  # As stated.


_LAYOUTS = (
    _Layout(re.compile(b"(?:RIFF|RF64)....WAVE", re.S), 12, b"data", "little"),
    _Layout(re.compile(b"RIFX....WAVE", re.S), 12, b"data", "big"),
    _Layout(re.compile(b"FORM....AIF[FC]", re.S), 12, b"SSND", "big"),
    _Layout(re.compile(rb"riff\.\x91\xcf\x11"), 40, b"data", "little", 16, 8, 8, True),
    _Layout(re.compile(b"caff\0\x01\0\0desc"), 8, b"data", "big", 4, 8, 1),
)


def find_recordings(data: Data) -> Iterator[Recording]:
    """The recordings in a file's bytes, in order. What is not known here counts as one."""
    start = 0
    while start < len(data):
        recording = _recording_at(data, start)
        yield recording
        start = max(recording.end, start + 1)


def _next(pattern: re.Pattern[bytes], data: Data, after: int, end: int | None = None) -> int:
    end = len(data) if end is None else end
    for start in range(after, end, _SEARCH_BYTES):
        if start > after and isinstance(data, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            data.madvise(mmap.MADV_DONTNEED)  # Or all that was searched would count as in use.
        if match := pattern.search(data, start, min(start + _SEARCH_BYTES + 128, end)):
            return match.start()
    return end


def _recording_at(data: Data, start: int) -> Recording:
    body = start
    while _TAG.match(data, body):
        body += 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(data[body + 6 : body + 10]))
        body = _next(_NOT_ZERO, data, min(body, len(data)))
    if _FLAC.match(data, body):
        return _flac(data, start, body)
    if _OGG_FIRST_PAGE.match(data, body):
        return Recording(start, _next(_OGG_FIRST_PAGE, data, _next(_OGG_LATER_PAGE, data, body)))
    if _MPEG_FRAME.match(data, body):
        return Recording(start, _next(_MPEG_START, data, body + 4), needs_pyav=True)
    for layout in _LAYOUTS:
        if layout.start.match(data, body):
            return _chunked(data, start, body, layout)
    if _AU.match(data, body):
        end, samples = _next(_AU, data, body + 4), body + int.from_bytes(data[body + 4 : body + 8])
        stated = samples + int.from_bytes(data[body + 8 : body + 12])
        short = _goes_on(data, stated, end, empty=stated == samples)
        return Recording(start, end, {body + 8: b"\xff" * 4} if short else {})
    for pattern in _OTHER_STARTS:
        if pattern.match(data, body):
            return Recording(start, _next(pattern, data, body + 4))
    return Recording(start, len(data), needs_pyav=body > start)


def _flac(data: Data, start: int, body: int) -> Recording:
    """Mends a FLAC header: a sample count that is too low is set to 0, which means unknown."""
    end, info = _next(_FLAC, data, body + 4), data[body + 8 : body + 26].ljust(18, b"\0")
    samples, block = int.from_bytes(info[13:]) % 2**36, max(int.from_bytes(info[2:4]), 1)
    # Frames are numbered as in UTF-8. A chance match costs only the copy that is mended.
    number = chr(min(-(-samples // block), 0x10FFFF)).encode(errors="surrogatepass")
    past_the_count = re.compile(rb"\xff\xf8.." + re.escape(number), re.S)
    if samples and _next(past_the_count, data, body, end) < end:
        return Recording(start, end, {body + 21: bytes([info[13] & 0xF0, 0, 0, 0, 0])})
    return Recording(start, end)


def _chunks(data: Data, place: int, layout: _Layout) -> Iterator[_Chunk]:
    header = layout.name_bytes + layout.size_bytes
    while place + header <= len(data) and _CHUNK_NAME.match(data, place):
        size = int.from_bytes(data[place + layout.name_bytes : place + header], layout.order)
        size = max(size - header * layout.size_counts_header, 0)
        yield _Chunk(data[place : place + 4], place + header, size)
        place += header + size + -size % layout.alignment


def _chunked(data: Data, start: int, body: int, layout: _Layout) -> Recording:
    offsets, name = {}, layout.samples_name
    for chunk in _chunks(data, body + layout.header_bytes, layout):
        if chunk.name in (b"fmt ", b"ds64"):
            offsets[chunk.name] = chunk.content
        if chunk.name == name:
            break
    else:
        return Recording(start, len(data))
    content, size = chunk.content, chunk.size
    if _OGG_FIRST_PAGE.match(data, content):
        ogg = _recording_at(data, content)
        return dataclasses.replace(ogg, remark="it holds an Ogg stream, which was read as such")

    width, size_at, whole_at = layout.size_bytes, content - layout.size_bytes, layout.name_bytes
    if b"ds64" in offsets:
        width, size_at, whole_at = 8, offsets[b"ds64"] + 8, offsets[b"ds64"] - body
        size = int.from_bytes(data[size_at : size_at + 8], layout.order)
    is_caf, stated = layout.alignment == 1, content + size
    whole = int.from_bytes(data[body + whole_at : body + whole_at + width], layout.order)
    empty = size <= {b"SSND": 8}.get(name, 4 * is_caf)  # Those two start with other fields.
    whole_end = body + whole + 8 * (not layout.size_counts_header)
    # A size for the whole file that goes beyond the samples shows that the file was closed.
    closed = not (empty or is_caf) and stated + layout.alignment <= whole_end <= len(data)
    after = whole_end if closed else stated if stated <= len(data) else content
    end, codec_at = _next(layout.start, data, after), offsets.get(b"fmt ", body)
    is_mpeg = int.from_bytes(data[codec_at : codec_at + 2], layout.order) in _MPEG_IN_WAV
    following = next(_chunks(data, min(stated + -size % layout.alignment, end), layout), None)
    ends_in_chunks = following is not None and following.content + following.size <= end
    if stated <= end and (closed or ends_in_chunks or not _goes_on(data, stated, end, empty=empty)):
        return Recording(start, end, needs_pyav=is_mpeg)

    def field(value: int) -> bytes:
        return min(value, 256**width - 1).to_bytes(width, layout.order)

    extra = (layout.name_bytes + width) * layout.size_counts_header
    patches = {size_at: field(end - content + extra)}
    if not is_caf:
        patches[body + whole_at] = field(end - body - 8 * (not layout.size_counts_header))
    return Recording(start, end, patches, needs_pyav=is_mpeg or end - content >= 256**width)


def _goes_on(data: Data, stated: int, end: int, *, empty: bool) -> bool:
    """Whether what follows the stated end is more sound, and no tag, padding or junk."""
    if empty or stated >= end:
        return stated < end
    is_padding = _next(_NOT_ZERO, data, stated, end) == end
    is_tag = _TRAILER.match(data, stated) or _TRAILER.match(data, stated + 1)
    return end - stated > _MOST_JUNK_BYTES and not is_padding and not is_tag
