"""Finding sounds and their labels in a folder."""

import collections
import os
import unicodedata
from pathlib import Path, PurePosixPath

import numpy as np

from neurosynth_jax.datasets.source import Clip, Source, parse_note_name
from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.io.audio import read_start
from neurosynth_jax.io.tables import read_table

_LABELS_FILE = "labels.csv"
_FILE_COLUMNS = ("file", "filename", "file name", "file_name", "path", "name")
_LABEL_COLUMNS = ("label", "class", "category")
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
            elif here != folder or path.name.lower() != _LABELS_FILE:
                skip(path, "not an audio file")
    return files, skipped


def open_files(path: Path) -> Source:
    """A folder, or one file, as a source."""
    root, (files, skipped) = (
        (path, find_files(path)) if path.is_dir() else (path.parent, ([path], []))
    )
    relative = [file.relative_to(root) for file in files]
    labels = _read_labels(root, relative) if path.is_dir() else {}
    clips = [
        Clip(
            name,
            file.as_posix(),
            labels.get(file, file.parts[0] if len(file.parts) > 1 else None),
            *parse_note_name(file.stem),
        )
        for name, file in zip(_unique_names(relative), relative, strict=True)
    ]

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        return read_start(root / clip.origin, sample_rate=sample_rate, seconds=seconds)[0]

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


def _read_labels(folder: Path, files: list[Path]) -> dict[Path, str]:
    """Labels from `labels.csv`, whose rows give a file by its path, name or stem."""
    path = next((p for p in sorted(folder.iterdir()) if p.name.lower() == _LABELS_FILE), None)
    if path is None:
        return {}
    table = read_table(path, key=_FILE_COLUMNS)
    file_column = next(table.columns.index(c) for c in _FILE_COLUMNS if c in table.columns)
    label_column = next(
        (table.columns.index(c) for c in _LABEL_COLUMNS if c in table.columns), None
    )
    if label_column is None:
        raise UserError(f"{path} has the columns {listed(table.columns)}: name one of them 'label'")

    def canonical(name: str) -> str:
        return unicodedata.normalize("NFC", str(PurePosixPath(name.replace("\\", "/")))).casefold()

    by_name = collections.defaultdict(set)
    for file in files:
        for name in (file.as_posix(), file.with_suffix("").as_posix(), file.name, file.stem):
            by_name[canonical(name)].add(file)
    labels: dict[Path, str] = {}
    missing = []
    for line, cells in table.rows:
        name, label = cells[file_column], unicodedata.normalize("NFC", cells[label_column])
        matches = by_name.get(canonical(name), set())
        matches = {file for file in matches if file.as_posix() == name} or matches
        if len(matches) > 1:
            raise UserError(f"{path}, line {line}: several files match {name!r}; give its path")
        if not matches:
            missing.append(repr(name))
        elif label and labels.setdefault(next(iter(matches)), label) != label:
            raise UserError(f"{path}, line {line}: {name!r} already has another label; keep one")
    if missing:
        warn(f"{path} names files that are not there: {listed(missing)}")
    elif not labels:
        warn(f"{path} gives no file a label, so subfolders are used")
    return labels
