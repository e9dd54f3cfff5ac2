"""Recordings as pieces of bounded length, set apart for training, validation and testing."""

import collections
import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import check_range
from neurosynth_jax.io.audio import SILENT_PEAK, peak


class Piece(NamedTuple):
    name: str
    label: str | None
    audio: np.ndarray


def check_split_config(config: ConfigDict) -> None:
    check_range("split.validation", config.validation, 0, 0.4)
    check_range("split.test", config.test, 0, 0.4)


@dataclasses.dataclass(frozen=True)
class Split:
    train: list[Piece]
    validation: list[Piece]
    test: list[Piece]

    @classmethod
    def of(cls, recordings: Sounds, config: ConfigDict, *, longest: int) -> Self:
        """Splits each label's recordings by the config's shares of the pieces.

        A recording of over `longest` samples is cut into equal pieces, which stay together,
        as its copies do. Every label keeps some pieces for training, and without copies half.
        """
        by_label: dict[str, dict[str, list[Piece]]] = {}
        sources = recordings.with_copies_joined([clip.recording for clip in recordings.clips])
        shared = {sources[row]: recordings.clips[row].label for row in recordings.copies.values()}
        left: collections.Counter[str | None] = collections.Counter()
        for clip, audio, source in zip(recordings.clips, recordings.audio, sources, strict=True):
            parts = np.array_split(audio, math.ceil(len(audio) / longest))
            for number, part in enumerate(parts):
                if peak(part) >= SILENT_PEAK:
                    name = f"{clip.name}~{number + 1}" if len(parts) > 1 else clip.name
                    key = source if config.get("by_recording", False) or source in shared else name
                    label = shared.get(source, clip.label)
                    group = by_label.setdefault(label or "", {}).setdefault(key, [])
                    left[clip.label] += 1
                    group.append(Piece(name, clip.label, part))
        split, seen = cls([], [], []), 0
        for _, by_key in sorted(by_label.items()):
            keys = sorted(by_key)
            groups = [by_key[keys[i]] for i in np.random.default_rng(0).permutation(len(keys))]
            count = sum(map(len, groups))
            # Remainders carry over, so that many small classes still give the whole share.
            seen, spare = seen + count, count // 2
            for held, share in ((split.validation, config.validation), (split.test, config.test)):
                for index in reversed(range(len(groups))):
                    size = len(groups[index])
                    after = left - collections.Counter(piece.label for piece in groups[index])
                    fits = size <= min(2 * (round(share * seen) - len(held)), spare)
                    if fits and len(after) == len(left):
                        left = after
                        held.extend(groups.pop(index))
                        spare -= size
            split.train.extend(piece for group in groups for piece in group)
        return split

    @property
    def scored(self) -> list[Piece]:
        """The pieces that a run is scored on: the validation ones, or else the training ones."""
        return self.validation or self.train

    def describe(self) -> str:
        return (
            f"{len(self.train)} to train on, {len(self.validation)} to validate and "
            f"{len(self.test)} to test (--config.split.test=0 trains on those too)"
        )
