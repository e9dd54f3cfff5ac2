"""The official json/wav release, as a folder or as a .tar.gz that is read as a stream."""

import gzip
import io
import tarfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import soundfile

from neurosynth_jax.datasets.source import parse_note_name
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError, unknown
from neurosynth_jax.progress import progress_bar

SAMPLE_RATE, SAMPLES = 16_000, 64_000
# Where a TFDS set may lie below the folder given: in it, or under a version, config and name.
INFO_PATTERNS = tuple(
    f"{folders}dataset_info.json" for folders in ("", "[0-9]*/", "nsynth/*/[0-9]*/", "*/[0-9]*/")
)
_MOST_NOTE_BYTES = 2**20
Skip = Callable[[str, str], None]


def is_archive(path: Path) -> bool:
    return path.is_file() and path.name.lower().endswith((".tar.gz", ".tgz", ".tar"))


def find_release(path: Path, split: str) -> Path | None:
    """`path` or its `nsynth-<split>` subfolder, if it is laid out as a release."""

    def is_release(folder: Path) -> bool:
        return (folder / "examples.json").is_file() and (folder / "audio").is_dir()

    if is_archive(path) or is_release(path):
        return path
    releases = {p.name.removeprefix("nsynth-"): p for p in path.glob("nsynth-*") if is_release(p)}
    if len(releases) > 1 and split not in releases:
        raise unknown("data.split", split, sorted(releases))
    return releases.get(split) or next(iter(releases.values()), None)


def read_notes(release: Path, skip: Skip) -> Iterator[tuple[str, np.ndarray]]:
    """Each note's name and int16 [64000] samples. The name holds all the labels that we use."""
    seen = set()
    files = _archive_files(release, skip) if release.is_file() else _folder_files(release, skip)
    for origin, data in files:
        name = PurePosixPath(origin).stem
        try:
            audio, rate = soundfile.read(io.BytesIO(data), frames=SAMPLES, dtype="int16")
        except soundfile.LibsndfileError:
            skip(origin, "cannot be decoded")
            continue
        if rate != SAMPLE_RATE or audio.ndim != 1:
            skip(origin, "not 16 kHz mono, as a release's notes are")
        elif name in seen:
            skip(origin, "a note of this name came earlier")
        else:
            seen.add(name)
            yield name, fit_length(audio, SAMPLES)


def _is_note(origin: str, size: int, skip: Skip) -> bool:
    path = PurePosixPath(origin)
    if path.name.startswith(".") or path.name == "examples.json" or "__MACOSX" in path.parts:
        return False
    if path.is_absolute() or ".." in path.parts:
        skip(origin, "it points outside the release")
    elif parse_note_name(path.stem)[0] is None or size > _MOST_NOTE_BYTES:
        skip(origin, "not an NSynth note")
    else:
        return True
    return False


def _folder_files(folder: Path, skip: Skip) -> Iterator[tuple[str, bytes]]:
    for path in progress_bar(sorted((folder / "audio").iterdir()), desc="Preparing", unit="note"):
        if path.is_file() and _is_note(f"audio/{path.name}", path.stat().st_size, skip):
            yield f"audio/{path.name}", path.read_bytes()


def _archive_files(archive: Path, skip: Skip) -> Iterator[tuple[str, bytes]]:
    # Members are only ever read into memory, so no name in the archive can steer a write.
    size = archive.stat().st_size
    try:
        with (
            archive.open("rb") as raw,
            progress_bar(total=size, desc="Preparing", unit="B", unit_scale=True) as progress,
        ):
            # GzipFile, unlike tarfile's own stream, notices a cut or corrupted download.
            plain = archive.suffix.lower() == ".tar"
            stream = raw if plain else gzip.GzipFile(fileobj=raw)
            with tarfile.open(fileobj=stream, mode="r|") as members:
                for member in members:
                    if member.issym() or member.islnk():
                        skip(member.name, "a link")
                    elif member.isfile() and _is_note(member.name, member.size, skip):
                        content = members.extractfile(member)
                        yield member.name, content.read() if content else b""
                    progress.update(raw.tell() - progress.n)
            while stream.read(2**20):  # The checksum comes last.
                pass
    except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{archive} is damaged ({error}): delete it and fetch it again") from None
