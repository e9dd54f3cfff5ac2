"""The record of a run as it trains: metrics.jsonl and TensorBoard."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import SummaryWriter

from neurosynth_jax.files import write_text

_FILE_NAME = "metrics.jsonl"


def read_rows(workdir: Path) -> list[dict[str, Any]]:
    """The rows that are whole. A kill or a power cut can tear any line."""
    path, rows = workdir / _FILE_NAME, []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with contextlib.suppress(ValueError, TypeError, LookupError):
            row = json.loads(line)
            if row["step"] > 0 and "stage" in row:
                rows.append(row)
    return rows


class Journal:
    """Opening it forgets whatever came after `step`, which a resumed run will record again."""

    def __init__(self, workdir: Path, *, step: int) -> None:
        kept = [row for row in read_rows(workdir) if row["step"] <= step]
        self._path = workdir / _FILE_NAME
        write_text(self._path, "".join(json.dumps(row) + "\n" for row in kept))
        # Absolute, because it takes a path that starts with `s3:` or `gs:` for a bucket.
        folder = str(workdir.absolute() / "tensorboard")
        self._board = SummaryWriter(folder, purge_step=step + 1, flush_secs=10)

    def scalars(self, step: int, stage: str, values: Mapping[str, float]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"step": step, "stage": stage, **values}) + "\n")
        for name, value in values.items():
            self._board.add_scalar(name, value, step)

    def audio(self, step: int, sounds: Mapping[str, np.ndarray], *, sample_rate: int) -> None:
        for name, sound in sounds.items():
            self._board.add_audio(
                name, np.clip(np.asarray(sound), -1, 1), step, sample_rate=sample_rate
            )

    def flush(self) -> None:
        self._board.flush()

    def close(self) -> None:
        self._board.close()
