"""Reading a prepared TFDS set, the official `nsynth` or ours, without TensorFlow.

The shards are read in place. One pass finds where each note lies, and that index is cached.
"""

import functools
import glob
import hashlib
import json
import re
import struct
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import fsspec
import numpy as np
from array_record.python.array_record_module import ArrayRecordReader
from google.protobuf.message import DecodeError
from tensorflow_datasets.proto import tf_example_pb2

from neurosynth_jax.datasets.nsynth.release import INFO_PATTERNS, SAMPLE_RATE
from neurosynth_jax.datasets.source import NSYNTH_CREDIT, Clip, Source, parse_note_name
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import UserError, listed, unknown
from neurosynth_jax.files import write_text
from neurosynth_jax.io.cache import cache_folder
from neurosynth_jax.progress import progress_bar

_SHARD = re.compile(r".+-(?P<split>\w+)\.(tfrecord|array_record)-\d{5}-of-(?P<count>\d{5})")
_FRAME = struct.Struct("<QI")  # A TFRecord's length and its checksum; the data's comes after it.
_MOST_RECORD_BYTES = 2**24
_RECORDS_AT_ONCE = 64


class _Shards:
    """The shards of one split. A record's place is a byte offset in TFRecord, else an index."""

    def __init__(self, location: str, split: str) -> None:
        try:
            self._fs, root = fsspec.core.url_to_fs(location)
            folder = self._find_set(root, location)
            sizes = {entry["name"]: entry["size"] for entry in self._fs.ls(folder, detail=True)}
        except UserError:
            raise
        except Exception as error:  # Each file system has its own, for credentials and the like.
            raise UserError(f"cannot open {location}: {error}") from None
        matches = {
            path: m for path in sorted(sizes) if (m := _SHARD.fullmatch(PurePosixPath(path).name))
        }
        splits = sorted({match["split"] for match in matches.values()})
        if not splits:
            raise UserError(f"{location} holds no TFRecord or ArrayRecord shards: prepare it first")
        if len(splits) > 1 and split not in splits:
            raise unknown("data.split", split, splits)
        self.paths = [p for p, m in matches.items() if len(splits) == 1 or m["split"] == split]
        if len(self.paths) != (count := int(matches[self.paths[0]]["count"])):
            raise UserError(f"{location} has {len(self.paths)} of {count} shards: copy them all")
        info = self._fs.cat_file(f"{folder}/dataset_info.json")
        stamps = [(path, sizes[path], self._fs.ukey(path)) for path in self.paths]
        self.identity = hashlib.sha256(info + repr(stamps).encode()).hexdigest()[:24]
        self._reader = functools.lru_cache(maxsize=128)(self._open_array_record)

    def _find_set(self, root: str, location: str) -> str:
        for pattern in INFO_PATTERNS:
            shards = sorted(self._fs.glob(f"{glob.escape(root.rstrip('/'))}/{pattern}"))
            # The official set's other configs are subsets of this one.
            shards = [path for path in shards if "/full/" in path] or shards
            folders = [str(PurePosixPath(path).parent) for path in shards]
            if len(folders) > 1:
                raise UserError(
                    f"{location} holds several TFDS sets: give one of {listed(folders)}"
                )
            if folders:
                return folders[0]
        raise UserError(f"{location} holds no dataset_info.json: give a prepared TFDS set's folder")

    def _open_array_record(self, path: str) -> ArrayRecordReader:
        name = self._fs.unstrip_protocol(path).removeprefix("file://")
        return ArrayRecordReader(name, "readahead_buffer_size:0")

    def scan(self, path: str) -> Iterator[tuple[int, bytes]]:
        if ".array_record-" in PurePosixPath(path).name:
            count = self._reader(path).num_records()
            for start in range(0, count, _RECORDS_AT_ONCE):
                places = list(range(start, min(start + _RECORDS_AT_ONCE, count)))
                yield from zip(places, self._reader(path).read(places), strict=True)
            return
        with self._fs.open(path) as file:
            while (place := file.tell()) < file.size:
                yield place, _read_frame(file)

    def read(self, path: str, place: int) -> bytes:
        if ".array_record-" in PurePosixPath(path).name:
            return self._reader(path).read([place])[0]
        with self._fs.open(path, cache_type="none") as file:
            file.seek(place)
            return _read_frame(file)


def _read_frame(file: Any) -> bytes:
    length, _ = _FRAME.unpack(file.read(_FRAME.size))
    if length > _MOST_RECORD_BYTES or len(data := file.read(length + 4)) < length + 4:
        raise EOFError("a record is cut short")
    return data[:length]


def _features(record: bytes) -> Any:
    return tf_example_pb2.Example.FromString(record).features.feature


def _places(shards: _Shards, number: int) -> dict[str, int]:
    """Where each note lies in one shard. Cached by shard, so that an interrupted pass resumes."""
    path = shards.paths[number]
    cached = cache_folder("index-1") / shards.identity / f"{number}.json"
    if cached.exists():
        return json.loads(cached.read_text(encoding="utf-8"))
    places = {}
    try:
        for place, record in shards.scan(path):
            features = _features(record)
            ids = features["id"].bytes_list.value
            name = ids[0].decode(errors="replace") if ids else ""
            if parse_note_name(name)[0] is None or "audio" not in features:
                raise UserError(f"{path} does not hold NSynth notes: give an nsynth set")
            places[name] = place
    except (EOFError, DecodeError, RuntimeError, struct.error) as error:
        raise UserError(f"{path} is damaged ({error}): copy or prepare it again") from None
    write_text(cached, json.dumps(places))
    return places


def open_prepared(location: str, split: str) -> Source:
    shards = _Shards(location, split)
    index = {
        name: (number, place)
        for number in progress_bar(range(len(shards.paths)), desc="Indexing", unit="shard")
        for name, place in _places(shards, number).items()
    }

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        number, place = index[clip.name]
        stored = _features(shards.read(shards.paths[number], place))["audio"]
        if stored.bytes_list.value:
            audio = np.frombuffer(stored.bytes_list.value[0], "<i2") / np.float32(2**15)
        else:
            audio = np.array(stored.float_list.value, np.float32)
        audio = resample(audio, from_rate=SAMPLE_RATE, to_rate=sample_rate)
        return audio[: None if seconds is None else round(seconds * sample_rate)]

    clips = [Clip(name, name, None, *parse_note_name(name)) for name in index]
    return Source(f"NSynth from {location}", clips, read, NSYNTH_CREDIT)
