"""Writing files so that none is left half written, and none of the user's is lost."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from neurosynth_jax.errors import UserError, is_disk_full, listed

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a hidden neighbour of `path`, which takes its place if the block succeeds."""
    if path.is_dir():
        raise UserError(f"{path} is a folder: give a file name")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[-60:]}.{uuid.uuid4().hex[:12]}.part")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        if is_disk_full(error) and error.filename in (None, str(draft)):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


class Ledger:
    """The files that we wrote below a folder, under names that the user did not type.

    A hidden file there holds digests of each one's name and content, so a file that has been
    edited since is the user's. Lines are only added, so commands may share a folder.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / ".neurosynth-written"

    def record(self, name: str) -> None:
        with self._path.open("a", encoding="ascii") as file:
            file.write(f"{self._key(name)}:{self._digest(name)}\n")

    def foreign(self, names: Iterable[str], *, claimed: Collection[str] = ()) -> list[str]:
        """Those that exist and are not as we wrote them.

        An export lists its own files. Those that it has `claimed` count as ours if the ledger
        does not know them, as in a copy that left hidden files behind.
        """
        lines = set(self._path.read_text("latin-1").split() if self._path.is_file() else ())
        known = {line.partition(":")[0] for line in lines}

        def is_ours(name: str) -> bool:
            if not (self._folder / name).is_file():
                return False
            key = self._key(name)
            return f"{key}:{self._digest(name)}" in lines if key in known else name in claimed

        return sorted(x for x in names if os.path.lexists(self._folder / x) and not is_ours(x))

    def check(self, names: Iterable[str], *, claimed: Collection[str] = ()) -> None:
        if taken := self.foreign(names, claimed=claimed):
            raise UserError(
                f"{self._folder.absolute()} holds {listed(taken, most=3)} of its own: "
                "choose another output, or replace that with --overwrite"
            )

    @staticmethod
    def _key(name: str) -> str:
        return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]

    def _digest(self, name: str) -> str:
        with (self._folder / name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
