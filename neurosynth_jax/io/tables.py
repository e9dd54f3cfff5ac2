"""CSV files, read the same however a spreadsheet saved them."""

import codecs
import collections
import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from neurosynth_jax.errors import UserError, warn
from neurosynth_jax.io import limits

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    columns: tuple[str, ...]  # Trimmed and case-folded.
    rows: list[tuple[int, list[str]]]  # The line number, and a trimmed cell per column.
    decimal_mark: str

    def number(self, line: int, column: str, cell: str) -> float:
        text = cell.replace("\N{MINUS SIGN}", "-")
        where = f"{self.path}, line {line}"
        if _MAYBE_THOUSANDS.fullmatch(text) and self.decimal_mark not in text:
            raise UserError(f"{where}: {cell!r} is ambiguous; write no thousands separators")
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise UserError(
                f"{where}: {cell!r} is not a number; mend it, or remove column {column!r}"
            )
        return value


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-")))


def read_table(path: Path, *, key: Sequence[str]) -> Table:
    """Reads the table whose header is the first row to hold one of the column names in `key`."""
    text = read_text(path)
    # Counted before any is parsed, as a cell takes fifty times its size in memory.
    _check_cells(path, max(map(text.count, "\r\n")) + max(map(text.count, _DELIMITERS)))
    try:
        delimiter, header_line, header = _find_header(path, text, key)
        rows = [row for row in _rows(text, delimiter) if row[0] > header_line]
    except csv.Error as error:
        raise UserError(f"{path} is not valid CSV ({error}): save it again as CSV") from None

    named = [index for index, name in enumerate(header) if name]
    columns = tuple(header[index] for index in named)
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise UserError(f"{path} has two columns named {twice!r}: remove one")
    _check_cells(path, len(rows) * len(columns))
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise UserError(f"{path}, line {line}: more cells than column names; check its commas")
    kept = [(line, [cells[i] if i < len(cells) else "" for i in named]) for line, cells in rows]
    commas = delimiter != "," and any(
        "," in cell and _NUMBER.fullmatch(cell) for _, cells in kept for cell in cells
    )
    return Table(path, columns, kept, "," if commas else ".")


def _check_cells(path: Path, count: int) -> None:
    if count > limits.MAX_TABLE_CELLS:
        raise UserError(f"{path} has over {limits.MAX_TABLE_CELLS:,} cells: use fewer rows")


def _find_header(path: Path, text: str, key: Sequence[str]) -> tuple[str, int, list[str]]:
    for delimiter in _DELIMITERS:
        for _, (line, cells) in zip(
            range(_HEADER_SEARCH_ROWS), _rows(text, delimiter), strict=False
        ):
            names = [cell.casefold() for cell in cells]
            if set(names) & set(key) and sum(map(bool, names)) > 1:
                return delimiter, line, names
    raise UserError(f"{path} needs a header row with a {key[0]!r} column and at least one other")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def read_text(path: Path) -> str:
    """A text file in any encoding that a spreadsheet or editor saves."""
    if not path.is_file():
        raise UserError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    if path.stat().st_size > limits.MAX_TABLE_BYTES:
        raise UserError(f"{path} is over {limits.MAX_TABLE_BYTES >> 20} MB: use fewer rows")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        warn(f"{path} is not UTF-8, so it was read as Windows-1252: check its accented letters")
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\0", "").rstrip("\x1a")  # Old programs pad cells, and mark the end.
