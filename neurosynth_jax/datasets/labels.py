"""The labels of a folder's files: from a table as public data sets write one, or by subfolder."""

import collections
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath

from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.io.audio import has_audio_suffix
from neurosynth_jax.io.tables import MissingColumn, read_table

OWN_TABLE, HUB_TABLE = "labels.csv", "metadata.csv"
# Each in the order of preference, so that a class's name wins over its number.
_FILE_COLUMNS = (
    "file", "filename", "file name", "file_name", "path", "name", "slice_file_name", "fname",
    "filepath", "file_path", "audio_filename", "audio_file", "audio_path", "audio",
)  # fmt: skip
_LABEL_COLUMNS = (
    "label", "class", "category", "class_name", "classname", "label_name", "scene_label", "labels",
    "target", "classid", "class_id",
)  # fmt: skip


def find_labels(
    folder: Path, files: Sequence[Path], *, table: Path | None = None
) -> dict[Path, str]:
    """The label of each of the `files` that has one. They are relative to `folder`."""
    table = table or _entry(folder, OWN_TABLE)
    from_tables = _read(table, folder, files) if table else _from_hub_tables(folder, files)
    if from_tables and (left := [file.as_posix() for file in files if file not in from_tables]):
        warn(f"{folder}: files without a row take their subfolder as label: {listed(left, most=3)}")
    return _in_one_spelling(folder, _by_subfolder(files) | from_tables)


def own_labels(folder: Path, files: Sequence[Path]) -> dict[Path, str]:
    """Labels as they are spelled, by subfolders and labels.csv alone."""
    table = _entry(folder, OWN_TABLE)
    return _by_subfolder(files) | (_read(table, folder, files) if table else {})


def _by_subfolder(files: Sequence[Path]) -> dict[Path, str]:
    return {file: file.parts[0] for file in files if len(file.parts) > 1}


def _entry(folder: Path, name: str) -> Path | None:
    return next((path for path in sorted(folder.iterdir()) if path.name.lower() == name), None)


def _from_hub_tables(folder: Path, files: Sequence[Path]) -> dict[Path, str]:
    """Hugging Face keeps a table at the top, or one in each split. It may hold only captions."""
    labels: dict[Path, str] = {}
    below = collections.defaultdict(list, {Path(): list(files)})
    for file in files:
        for parent in file.parents[-3:-1]:
            below[parent].append(file)
    for parent, own in below.items():
        if path := _entry(folder / parent, HUB_TABLE):
            try:
                labels |= _read(path, folder, own)
            except MissingColumn as error:
                warn(f"a table was left aside: {error}")
    return labels


def _canonical(name: str) -> str:
    return unicodedata.normalize("NFC", str(PurePosixPath(name.replace("\\", "/")))).casefold()


def _names_of(path: Path) -> Iterable[str]:
    """Every ending of an absolute path, with its suffix and without."""
    for whole in (path, path.with_suffix("")):
        yield from (_canonical("/".join(whole.parts[i:])) for i in range(1, len(whole.parts)))
    yield _canonical(path.as_posix())


def _read(path: Path, folder: Path, files: Sequence[Path]) -> dict[Path, str]:
    table = read_table(path, key=_FILE_COLUMNS, needs=_LABEL_COLUMNS)
    columns = table.columns
    file_column, label_column = (
        next(columns.index(name) for name in names if name in columns)
        for names in (_FILE_COLUMNS, _LABEL_COLUMNS)
    )
    by_name, top = collections.defaultdict(set), folder.absolute()
    for file in files:
        for name in _names_of(top / file):
            by_name[name].add(file)

    labels: dict[Path, str] = {}
    missing, several = [], 0
    for line, cells in table.rows:
        name, label = cells[file_column], unicodedata.normalize("NFC", cells[label_column])
        # A later quote has closed a stray one, and the rows between have become this cell.
        if re.search(r"\n.*[,;\t|]", label) or "\n" in name:
            raise UserError(f"{path}, line {line}: a quote runs on over the next rows; close it")
        if columns[label_column] == "labels":  # FSD50K lists them from the narrowest on.
            several, label = several + ("," in label), label.split(",")[0].strip(" []'\"")
        key = _canonical(name)
        # The files may have been converted since the table was made.
        bare = key.rpartition(".")[0] if has_audio_suffix(Path(key)) else key
        matches = by_name.get(key) or by_name.get(bare, set())
        exact = {file for file in matches if file.as_posix() == name}
        matches = exact or {file for file in matches if _canonical(str(file)) == key} or matches
        if len(matches) > 1:
            raise UserError(f"{path}, line {line}: several files match {name!r}; give its path")
        if not matches:
            missing.append(repr(name))
        elif label and _folded(labels.setdefault(next(iter(matches)), label)) != _folded(label):
            raise UserError(f"{path}, line {line}: {name!r} already has another label; keep one")
    if several:
        warn(f"{path} gives {several} files several labels, of which the first is used")
    if missing:
        warn(f"{path} names files that are not there: {listed(missing)}")
    elif not labels:
        warn(f"{path} gives no file a label, so subfolders are used")
    return labels


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFC", label).casefold().split())


def _in_one_spelling(folder: Path, labels: Mapping[Path, str]) -> dict[Path, str]:
    """Labels that differ only in case or spacing become the commonest of them."""
    uses, spellings = collections.Counter(labels.values()), collections.defaultdict(list)
    for label in sorted(uses, key=lambda label: (uses[label], label), reverse=True):
        spellings[_folded(label)].append(label)
    if merged := [" = ".join(same) for same in spellings.values() if len(same) > 1]:
        warn(
            f"{folder}: labels that differ only in case or spacing are one class: {listed(merged)}"
        )
    return {file: spellings[_folded(label)][0] for file, label in labels.items()}
