"""Choosing which clips to train on."""

import collections
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.errors import UserError
from neurosynth_jax.io.tables import read_text


def matches(clip: Clip, *, families: Sequence[str], min_pitch: int, max_pitch: int) -> bool:
    """Whether the clip passes the filters that it has labels for. No families means all."""
    family_fits = clip.family is None or not families or clip.family in families
    return family_fits and (clip.pitch is None or min_pitch <= clip.pitch <= max_pitch)


def balanced_order(clips: Sequence[Clip], *, seed: int) -> Iterator[Clip]:
    """All clips, in a seeded order whose every prefix is balanced as far as the clips allow.

    Families (or else labels) take turns, and each gives a clip of the pitch used least so far.
    """
    groups: dict[str | None, dict[int | None, list[Clip]]] = {}
    by_name = sorted(clips, key=lambda clip: clip.name)
    for index in np.random.default_rng(seed).permutation(len(by_name)):
        clip = by_name[index]
        groups.setdefault(clip.family or clip.label, {}).setdefault(clip.pitch, []).append(clip)
    uses: collections.Counter[int | None] = collections.Counter()
    while groups:
        for group, pitches in list(groups.items()):
            pitch = min(pitches, key=uses.__getitem__)
            uses[pitch] += 1
            yield pitches[pitch].pop()
            if not pitches[pitch]:
                del pitches[pitch]
            if not pitches:
                del groups[group]


def read_names(path: Path) -> list[str]:
    """Sound names in order: a line each, a JSON list, or the keys of a JSON object."""
    text = read_text(path).strip()
    if text.startswith(("{", "[")):
        try:
            names = list(json.loads(text))
        except (ValueError, RecursionError) as error:
            raise UserError(f"{path} is not valid JSON ({error}): mend it") from None
    else:
        names = [line.strip().strip('"') for line in text.splitlines()]
    names = [name for name in names if name != ""]
    if not names or not all(isinstance(name, str) for name in names):
        raise UserError(f"{path} lists no names: give one on each line, or JSON keyed by name")
    return list(dict.fromkeys(names))
