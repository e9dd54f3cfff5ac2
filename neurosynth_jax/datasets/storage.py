"""Storage for the training sounds: in memory, and on disk for those that do not fit."""

import math
import tempfile
import threading
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np

from neurosynth_jax.errors import UserError, is_disk_full
from neurosynth_jax.io.cache import cache_folder

_BYTES = 4  # Of a sample.


class Storage(Sequence[np.ndarray]):
    """float32 sounds. Beyond `most_mb` they go to a file in the cache, which ends with this."""

    def __init__(self, sounds: Iterable[np.ndarray], *, most_mb: float = math.inf) -> None:
        self.lengths: list[int] = []
        self._held: list[np.ndarray | int] = []  # A sound, or its first byte in the file.
        self._file: IO[bytes] | None = None
        self._lock, room = threading.Lock(), most_mb * 2**20
        for sound in sounds:
            room -= sound.nbytes
            self.lengths.append(len(sound))
            self._held.append(sound if room >= 0 else self._write(sound))

    @property
    def streams(self) -> bool:
        return self._file is not None

    def _write(self, sound: np.ndarray) -> int:
        folder = cache_folder("sounds")
        self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        start = self._file.tell()
        try:
            self._file.write(sound.astype(np.float32).tobytes())
            self._file.flush()
        except OSError as error:
            if is_disk_full(error):
                raise UserError(
                    f"{folder} is full: set NEUROSYNTH_CACHE to a larger disk"
                ) from None
            raise
        return start

    def __len__(self) -> int:
        return len(self._held)

    def __getitem__(self, row: Any) -> Any:
        return self.crop(row, 0, self.lengths[row])

    def crop(self, row: int, start: int, samples: int) -> np.ndarray:
        """At most so many samples of a sound. No others are read."""
        held = self._held[row]
        if isinstance(held, np.ndarray):
            return held[start : start + samples]
        assert self._file
        with self._lock:
            self._file.seek(held + _BYTES * start)
            content = self._file.read(_BYTES * min(samples, self.lengths[row] - start))
        return np.frombuffer(content, np.float32)

    def take(self, rows: Iterable[int]) -> np.ndarray:
        """[rows, samples], for sounds of one length."""
        return np.stack([self[int(row)] for row in rows])
