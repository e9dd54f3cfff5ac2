"""The options that the commands which make sound share, parsed and checked."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from neurosynth_jax.errors import UserError, check_range, check_seed
from neurosynth_jax.io import limits

_MOST_TAKES = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class SoundOptions:
    model: str
    values: Mapping[str, np.ndarray]
    shifts: Mapping[str, np.ndarray]
    curves: Path | None
    sample_rate: int | None
    seed: int | None
    reverb: float
    room: bool
    takes: int | None
    vocoder: str | None
    overwrite: bool
    stretch: float = 1
    transpose: float = 0
    loop: bool = False

    @classmethod
    def take(cls, arguments: dict[str, Any]) -> Self:
        """Removes them from a command's parsed arguments."""
        names = {field.name for field in dataclasses.fields(cls)}
        given = {name: arguments.pop(name) for name in names & arguments.keys()}
        given["values"] = _assignments("--set", given["values"])
        given["shifts"] = _assignments("--shift", given["shifts"])
        return cls(**given)

    @property
    def are_defaults(self) -> bool:
        given = (self.curves, self.sample_rate, self.seed, self.takes, self.vocoder)
        return not (self.values or self.shifts or self.reverb or self.room) and {*given} == {None}

    def __post_init__(self) -> None:
        check_range("--takes", 1 if self.takes is None else self.takes, 1, _MOST_TAKES)
        check_range("--reverb", self.reverb, 0, 1)
        check_range("--stretch", self.stretch, *limits.STRETCHES)
        check_range("--transpose", self.transpose, *limits.TRANSPOSITIONS, "semitones")
        check_seed(self.seed or 0, "--seed")
        if self.sample_rate is not None:
            limits.check_sample_rate(self.sample_rate, "--sample-rate")


def _assignments(flag: str, texts: Sequence[str]) -> dict[str, np.ndarray]:
    parsed = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        try:
            numbers = [float(number) for number in value.split(",")]
        except ValueError:
            numbers = [math.nan]
        if not name or not all(abs(number) < 1e30 for number in numbers):
            raise UserError(f"{flag} {text}: write NAME=NUMBER, as in pitch=60.5")
        if name in parsed:
            raise UserError(f"{flag} names {name} twice: keep one")
        parsed[name] = np.array(numbers)
    return parsed
