"""Recordings as a data set of random crops."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.datasets.copies import find_copies
from neurosynth_jax.datasets.sounds import DATA_DEFAULTS, Sounds, load_sounds
from neurosynth_jax.datasets.split import share_out
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError, check_range, check_seed, unknown
from neurosynth_jax.files import PathLike

Example = dict[str, Any]
_UNKNOWN = -1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Some recordings. `dataset[i]` is an example of the i-th, and training crops each anew.

    An example is a dict of `audio` [samples] and `index`, which is i. It has `label`, an index
    into `labels`, and `pitch` in MIDI if any recording has those; they are −1 where unknown.
    """

    sounds: Sounds
    rows: Sequence[int]
    samples: int
    seed: int = 0

    @property
    def sample_rate(self) -> int:
        return self.sounds.sample_rate

    @functools.cached_property
    def names(self) -> list[str]:
        return [self.sounds.clips[row].name for row in self.rows]

    @functools.cached_property
    def labels(self) -> list[str]:
        return sorted({clip.label for clip in self.sounds.clips if clip.label})

    @functools.cached_property
    def _has_pitch(self) -> bool:
        return any(clip.pitch is not None for clip in self.sounds.clips)

    @property
    def fingerprint(self) -> str:
        facts = self.sounds.fingerprint, list(self.rows), self.samples, self.seed
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Example:
        index = range(len(self))[index]
        return self._example(index, np.random.default_rng([self.seed, index]))

    def __iter__(self) -> Iterator[Example]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} recordings, in crops of {self.samples} samples>"

    def _example(self, index: int, rng: np.random.Generator) -> Example:
        row, storage = self.rows[index], self.sounds.audio
        start = int(rng.integers(max(storage.lengths[row] - self.samples, 0) + 1))
        audio = fit_length(storage.crop(row, start, self.samples), self.samples)
        example, clip = {"audio": audio, "index": np.int32(index)}, self.sounds.clips[row]
        if self.labels:
            example["label"] = np.int32(self.labels.index(clip.label) if clip.label else _UNKNOWN)
        if self._has_pitch:
            example["pitch"] = np.float32(_UNKNOWN if clip.pitch is None else clip.pitch)
        return example

    def take(self, indices: Iterable[int]) -> Example:
        """Those examples, stacked."""
        return _stacked([self[index] for index in indices])

    def batch(self, step: int, share: slice, *, batch_size: int, seed: int) -> Example:
        """A `share` of a step's examples, stacked. An epoch has a new crop of each recording."""
        indices = batch_rows(step, examples=len(self), batch_size=batch_size, seed=seed)
        rngs = (np.random.default_rng([self.seed, seed, step, x]) for x in range(batch_size)[share])
        return _stacked(list(map(self._example, indices[share], rngs)))


def _stacked(examples: Sequence[Example]) -> Example:
    return {name: np.stack([example[name] for example in examples]) for name in examples[0]}


def split_into_datasets(
    sounds: Sounds, *, seconds: float, validation: float, seed: int = 0
) -> tuple[Dataset, Dataset]:
    """For training and for validation, which gets at least one recording if it gets any share."""
    rows, held = range(len(sounds.clips)), []
    # A source that is larger than the share is held out only by a larger one.
    for share in np.linspace(validation, 0.5, 20) if validation else ():
        if held := sorted(share_out(sounds, rows, [share])[1]):
            break
    if validation and not held:
        raise UserError(
            "nothing can be held out, as each label has one source recording: give more of "
            "them, or set validation to 0"
        )
    trained, samples = sorted({*rows} - {*held}), round(seconds * sounds.sample_rate)
    return Dataset(sounds, trained, samples, seed), Dataset(sounds, held, samples, seed)


def load(
    source: PathLike = "",
    *,
    sample_rate: int,
    seconds: float,
    validation: float = 0.1,
    seed: int = 0,
    **data: Any,
) -> tuple[Dataset, Dataset]:
    """Reads recordings as two data sets for `fit`: for training, and for validation.

    Args:
        source: All that `--data` takes; by default the built-in notes.
        sample_rate: To which every sound is resampled.
        seconds: Of a crop. A shorter recording is padded with silence.
        validation: The share that is held out, by source recording and with its copies.
        seed: Of the crops, and of the choice that `count` makes.
        data: Other keys of a config's `data` section, such as `count`, `families` or
            `memory_mb`, beyond which the sounds stream from disk.
    """
    check_range("seconds", seconds, 0.01, 60)
    check_range("validation", validation, 0, 0.5)
    check_seed(seed, "seed")
    for name in data.keys() - DATA_DEFAULTS.keys():
        raise unknown("argument", name, DATA_DEFAULTS)
    given = {"source": os.fspath(source), "sample_rate": sample_rate, "seed": seed}
    given |= {k: os.fspath(x) if isinstance(x, os.PathLike) else x for k, x in data.items()}
    sounds = load_sounds(
        ConfigDict(DATA_DEFAULTS | given), full_band="a higher sample_rate keeps it"
    )
    copies = find_copies(sounds.audio, sample_rate) if validation else {}
    sounds = dataclasses.replace(sounds, copies=copies)
    return split_into_datasets(sounds, seconds=seconds, validation=validation, seed=seed)
