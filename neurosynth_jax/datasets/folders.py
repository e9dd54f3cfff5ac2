"""Finding the sounds in a folder."""

import collections
import os
from pathlib import Path

import numpy as np

from neurosynth_jax.datasets.labels import HUB_TABLE, OWN_TABLE, find_labels
from neurosynth_jax.datasets.source import Clip, Source, parse_note_name
from neurosynth_jax.io.audio import read_start

# Anything else is offered to the decoders, so that no unusual audio format is passed over.
_NOT_AUDIO = {
    ".asd", ".csv", ".html", ".jpeg", ".jpg", ".json", ".md", ".mid", ".midi", ".pdf",
    ".png", ".py", ".safetensors", ".sf2", ".sfz", ".txt", ".xml", ".zip",
}  # fmt: skip


def find_files(folder: Path) -> tuple[list[Path], list[tuple[str, str]]]:
    """The files below `folder` that may be audio, sorted; and what was skipped, with the reason."""
    files, skipped, visited = [], [], set()

    def skip(path: Path, reason: str) -> None:
        skipped.append((path.relative_to(folder).as_posix(), reason))

    def unlistable(error: OSError) -> None:
        skip(Path(error.filename), error.strerror or "cannot be listed")

    for name, folders, names in os.walk(folder, onerror=unlistable, followlinks=True):
        here = Path(name)
        # A run's own output must not become its data when the workdir lies inside the folder.
        is_run = here != folder and "config.json" in names and "checkpoints" in folders
        if is_run or here.resolve() in visited:
            folders.clear()
            continue
        visited.add(here.resolve())
        folders[:] = sorted(f for f in folders if not f.startswith(".") and f != "__MACOSX")
        for path in (here / n for n in sorted(names) if not n.startswith(".")):
            if path.suffix.lower() not in _NOT_AUDIO:
                files.append(path)
            elif path.name.lower() not in (HUB_TABLE, OWN_TABLE if here == folder else None):
                skip(path, "not an audio file")
    return files, skipped


def open_files(path: Path, *, table: Path | None = None) -> Source:
    """A folder, or one file, as a source. A `table` gives labels."""
    root, (files, skipped) = (
        (path, find_files(path)) if path.is_dir() else (path.parent, ([path], []))
    )
    relative = [file.relative_to(root) for file in files]
    labels: dict[Path, str] = {}
    if table or path.is_dir():
        labels = find_labels(root, relative, table=table)
    clips = [
        Clip(name, file.as_posix(), labels.get(file), *parse_note_name(file.stem))
        for name, file in zip(_unique_names(relative), relative, strict=True)
    ]

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        return read_start(root / clip.origin, sample_rate=sample_rate, seconds=seconds).audio

    return Source(str(path), clips, read, skipped=skipped)


def _unique_names(files: list[Path]) -> list[str]:
    """Each file's stem, with its folders and then a number added where that is not enough."""
    stems = collections.Counter(file.stem.casefold() for file in files)
    names, taken = [], set()
    for file in files:
        alone = stems[file.stem.casefold()] == 1
        base = file.stem if alone else "-".join([*file.parts[:-1], file.stem])[-200:]
        name = base = base.encode(errors="replace").decode()
        copies = 1
        while name.casefold() in taken:
            copies += 1
            name = f"{base}-{copies}"
        taken.add(name.casefold())
        names.append(name)
    return names
