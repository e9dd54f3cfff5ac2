"""Storage for the training sounds: in memory, or on disk if they are too large."""

import contextlib
import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurosynth_jax.errors import UserError
from neurosynth_jax.io.cache import cache_folder, require_nsynth_extra

RowsAt = Callable[[int], np.ndarray]
Batches = Iterator[tuple[np.ndarray, np.ndarray]]
_BATCHES_AHEAD = 2


class Storage(Sequence[np.ndarray]):
    def take(self, rows: Iterable[int]) -> np.ndarray:
        """float32 [rows, samples], for sounds of one length."""
        return np.stack([self[int(row)] for row in rows])

    def batches(self, rows_at: RowsAt, first_step: int) -> Batches:
        """Each step's rows and their audio, from `first_step` on. It reads no other rows."""
        return ((rows, self.take(rows)) for rows in map(rows_at, itertools.count(first_step)))


class InMemory(Storage):
    def __init__(self, sounds: Iterable[np.ndarray], *, most_mb: float = math.inf) -> None:
        self._sounds, room = [], most_mb * 2**20
        for sound in sounds:
            if (room := room - sound.nbytes) < 0:
                raise UserError(
                    f"the recordings are over data.memory_mb={most_mb}: raise that, or take "
                    "fewer with --config.data.count"
                )
            self._sounds.append(sound)

    def __len__(self) -> int:
        return len(self._sounds)

    def __getitem__(self, row: Any) -> Any:
        return self._sounds[row]


class OnDisk(Storage):
    """An ArrayRecord file in the cache, read through Grain."""

    def __init__(self, sounds: Iterable[np.ndarray], *, name: Callable[[], str]) -> None:
        """`name` is asked for once the sounds are written, so that it can depend on them."""
        require_nsynth_extra("data larger than data.memory_mb")
        import grain
        from array_record.python.array_record_module import ArrayRecordWriter

        draft = cache_folder("sounds") / f".{uuid.uuid4().hex}.part"
        try:
            options = "group_size:1,uncompressed"
            with contextlib.closing(ArrayRecordWriter(str(draft), options)) as writer:
                for sound in sounds:
                    writer.write(sound.astype("<f4").tobytes())
            path: Path = draft.replace(draft.with_name(f"{name()}.array_record"))
        except RuntimeError as error:
            raise UserError(
                f"cannot write {draft} ({error}): set NEUROSYNTH_CACHE to a larger disk"
            ) from None
        finally:
            draft.unlink(missing_ok=True)
        self._records = grain.sources.ArrayRecordDataSource(str(path))

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, row: Any) -> Any:
        return np.frombuffer(self._records[range(len(self))[row]], "<f4")

    def batches(self, rows_at: RowsAt, first_step: int) -> Batches:
        import grain

        steps = grain.MapDataset.range(first_step, 2**31)
        loaded = steps.map(rows_at).map(lambda rows: (rows, self.take(rows)))
        options = grain.ReadOptions(num_threads=1, prefetch_buffer_size=_BATCHES_AHEAD)
        return iter(loaded.to_iter_dataset(options))
