"""Writing files so that none is ever left half written."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neurosynth_jax.errors import UserError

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
