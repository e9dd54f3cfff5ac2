"""Recordings as pieces of bounded length, set apart for training, validation and testing."""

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
        """Splits each label's pieces by the config's shares, keeping at least half for training.

        A recording of over `longest` samples is cut into equal pieces first.
        """
        by_label: dict[str, list[Piece]] = {}
        for clip, audio in zip(recordings.clips, recordings.audio, strict=True):
            parts = np.array_split(audio, math.ceil(len(audio) / longest))
            for number, part in enumerate(parts):
                if peak(part) >= SILENT_PEAK:
                    name = f"{clip.name}~{number + 1}" if len(parts) > 1 else clip.name
                    by_label.setdefault(clip.label or "", []).append(Piece(name, clip.label, part))
        split, seen = cls([], [], []), 0
        for _, pieces in sorted(by_label.items()):
            pieces.sort(key=lambda piece: piece.name)
            pieces = [pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))]
            # Remainders carry over, so that many small classes still give the whole share.
            seen, spare = seen + len(pieces), len(pieces) // 2
            for held, share in ((split.validation, config.validation), (split.test, config.test)):
                for _ in range(min(round(share * seen) - len(held), spare)):
                    held.append(pieces.pop())
                    spare -= 1
            split.train.extend(pieces)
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
