"""Setting recordings apart for training, validation and testing."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError
from neurosynth_jax.io.audio import SILENT_PEAK, peak


def share_out(
    sounds: Sounds, rows: Sequence[int], shares: Sequence[float], names: Sequence[str] = ()
) -> list[list[int]]:
    """Indices into `rows`, which may repeat: those for training, and then each of the `shares`.

    Each label is shared out alike, and keeps some for training. The rows of one source recording
    stay together, as its copies do. With `names`, only copies do, and those of one name.
    """
    sources = sounds.with_copies_joined([clip.recording for clip in sounds.clips])
    copied = {sources[row]: sounds.clips[row].label for row in sounds.copies.values()}
    labels = [sounds.clips[row].label for row in rows]
    by_label: dict[str, dict[str, list[int]]] = {}
    for index, source in enumerate(sources[row] for row in rows):
        key = names[index] if names and source not in copied else source
        label = copied.get(source, labels[index]) or ""
        by_label.setdefault(label, {}).setdefault(key, []).append(index)
    sides: list[list[int]] = [[] for _ in range(1 + len(shares))]
    left, seen = collections.Counter(labels), 0
    for _, by_key in sorted(by_label.items()):
        keys = sorted(by_key)
        groups = [by_key[keys[i]] for i in np.random.default_rng(0).permutation(len(keys))]
        count = sum(map(len, groups))
        # Remainders carry over, so that many small classes still give the whole share.
        seen, spare = seen + count, count // 2
        for held, share in zip(sides[1:], shares, strict=True):
            for place in reversed(range(len(groups))):
                size, own = (
                    len(groups[place]),
                    collections.Counter(labels[i] for i in groups[place]),
                )
                fits = size <= min(2 * (round(share * seen) - len(held)), spare)
                if fits and all(left[label] > number for label, number in own.items()):
                    left.subtract(own)
                    held.extend(groups.pop(place))
                    spare -= size
        sides[0].extend(index for group in groups for index in group)
    return sides


class Piece(NamedTuple):
    name: str
    label: str | None
    audio: np.ndarray


@dataclasses.dataclass(frozen=True)
class Split:
    """Pieces of bounded length, in memory."""

    train: list[Piece]
    validation: list[Piece]
    test: list[Piece]

    @classmethod
    def of(cls, recordings: Sounds, config: ConfigDict, *, longest: int) -> Self:
        """By the shares of a config's `split`. A recording over `longest` samples is cut up."""
        check_in_memory(recordings)
        pieces, rows = [], []
        for row, (clip, audio) in enumerate(zip(recordings.clips, recordings.audio, strict=True)):
            parts = np.array_split(audio, math.ceil(len(audio) / longest))
            for number, part in enumerate(parts):
                if peak(part) >= SILENT_PEAK:
                    name = f"{clip.name}~{number + 1}" if len(parts) > 1 else clip.name
                    pieces.append(Piece(name, clip.label, part))
                    rows.append(row)
        names = [] if config.by_recording else [piece.name for piece in pieces]
        sides = share_out(recordings, rows, [config.validation, config.test], names)
        return cls(*([pieces[index] for index in side] for side in sides))

    @property
    def scored(self) -> list[Piece]:
        """The pieces that a run is scored on: the validation ones, or else the training ones."""
        return self.validation or self.train

    def describe(self) -> str:
        return (
            f"{len(self.train)} to train on, {len(self.validation)} to validate and "
            f"{len(self.test)} to test (--config.split.test=0 trains on those too)"
        )


def check_in_memory(sounds: Sounds) -> None:
    if sounds.audio.streams:
        raise UserError(
            "this system holds its recordings in memory, and they are over data.memory_mb: raise "
            "that, or take fewer with --config.data.count"
        )
