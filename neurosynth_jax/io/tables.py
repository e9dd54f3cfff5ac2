"""CSV files, read the same however a spreadsheet saved them."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.io import limits

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_PADDING = re.compile(r'(?<=") +')  # After a closing quote, where it does no harm.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class MissingColumn(UserError):
    """A table that is not of the kind asked for."""


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    columns: tuple[str, ...]  # Trimmed and case-folded.
    rows: list[tuple[int, list[str]]]  # The line number, and a trimmed cell per column.
    decimal_mark: str | None  # None if the file does not show which it uses.

    def number(self, line: int, column: str, cell: str) -> float:
        text = cell.replace("\N{MINUS SIGN}", "-")
        where = f"{self.path}, line {line}"
        if _MAYBE_THOUSANDS.fullmatch(text) and text[-4] != self.decimal_mark:
            whole, fraction = text[:-4] + text[-3:], f"{text}0"
            raise UserError(f"{where}: {cell!r} is ambiguous; write {whole} or {fraction}")
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise UserError(
                f"{where}: {cell!r} is not a number; mend it, or remove column {column!r}"
            )
        return value


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-")))


def read_table(path: Path, *, key: Sequence[str], needs: Sequence[str] = ()) -> Table:
    """Reads the table whose header is the first row to hold one of the column names in `key`.

    Raises `MissingColumn` if there is none, or if that row holds none of the names that it `needs`.
    """
    text = read_text(path)
    # Counted before any is parsed, as a cell takes fifty times its size in memory.
    _check_cells(path, max(map(text.count, "\r\n")) + max(map(text.count, _DELIMITERS)))
    delimiter, header_line, header = _find_header(path, text, key)
    named = [index for index, name in enumerate(header) if name]
    columns = tuple(header[index] for index in named)
    if needs and not set(needs) & set(columns):
        raise MissingColumn(
            f"{path} has the columns {listed(columns)}: name one of them {needs[0]!r}"
        )
    rows = [row for row in _rows(path, text, delimiter) if row[0] > header_line]
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise UserError(f"{path} has two columns named {twice!r}: remove one")
    _check_cells(path, len(rows) * len(columns))
    for line, cells in rows:
        # A column without a name may hold remarks, but a number there was split at its comma.
        is_split = delimiter == "," and any(map(is_number, cells[named[-1] + 1 :]))
        if is_split or any(cells[len(header) :]):
            raise UserError(f"{path}, line {line}: more cells than column names; check its commas")
    kept = [(line, [cells[i] if i < len(cells) else "" for i in named]) for line, cells in rows]
    return Table(path, columns, kept, _decimal_mark((x for _, row in kept for x in row), delimiter))


def _decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The one mark of the numbers in which it cannot separate thousands."""
    numbers = (cell.lstrip("\N{MINUS SIGN}") for cell in cells if is_number(cell))
    marks = {m for x in numbers if not _MAYBE_THOUSANDS.fullmatch(x) for m in ".," if m in x}
    if not marks and delimiter == ",":  # Where commas are decimal, spreadsheets separate otherwise.
        return "."
    return marks.pop() if len(marks) == 1 else None


def _check_cells(path: Path, count: int) -> None:
    if count > limits.MAX_TABLE_CELLS:
        raise UserError(f"{path} has over {limits.MAX_TABLE_CELLS:,} cells: use fewer rows")


def _find_header(path: Path, text: str, key: Sequence[str]) -> tuple[str, int, list[str]]:
    failure = None
    for delimiter in _DELIMITERS:
        try:
            for line, cells in itertools.islice(_rows(path, text, delimiter), _HEADER_SEARCH_ROWS):
                names = [cell.casefold() for cell in cells]
                if set(names) & set(key) and sum(map(bool, names)) > 1:
                    return delimiter, line, names
        except UserError as error:  # With another delimiter, the quotes may pair up.
            failure = failure or error
    raise failure or MissingColumn(
        f"{path} needs a header row with a {key[0]!r} column and at least one other"
    )


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line on which it starts."""
    parse = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    lines = io.StringIO(f"{text}\n\n", newline=None).readlines()
    reader, start = parse(lines), 0
    try:
        for row in reader:
            if reader.line_num > start + 1:  # Only a pair of quotes may hold a line break.
                own = (_PADDING.sub("", line) for line in lines[start : reader.line_num])
                next(parse(own, strict=True))
            if any(cells := [cell.strip() for cell in row]):
                yield start + 1, cells
            start = reader.line_num
    except csv.Error:
        raise UserError(
            f"{path}, line {start + 1}: a quote is never closed, or a cell is too long; mend it"
        ) from None


def read_text(path: Path) -> str:
    """A text file in any encoding that a spreadsheet or editor saves."""
    from bs4 import UnicodeDammit  # Slow to import.

    if not path.is_file():
        raise UserError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    if path.stat().st_size > limits.MAX_TABLE_BYTES:
        raise UserError(f"{path} is over {limits.MAX_TABLE_BYTES >> 20} MB: use fewer rows")
    # In a fixed order: detectors that go by statistics misread short tables, even in UTF-8.
    decoded = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "windows-1252"])
    text, encoding = decoded.unicode_markup or "", decoded.original_encoding or "utf-8"
    if not encoding.startswith("utf"):
        warn(f"{path} is not UTF-8, so it was read as {encoding}: check its accented letters")
    return text.replace("\0", "").rstrip("\x1a")  # Old programs pad cells, and mark the end.
