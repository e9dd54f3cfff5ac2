"""Choosing which clips to train on."""

import collections
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.source import Clip, Source
from neurosynth_jax.errors import UserError, listed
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


def choose_clips(
    source: Source, config: ConfigDict, say: Callable[[str], None], names: Sequence[str] = ()
) -> tuple[list[Clip], int]:
    """The clips in the order to take them, and how many were asked for, or 0 for all."""
    say(f"Data: {source.description}")
    if names or config.notes:
        names = names or read_names(Path(config.notes).expanduser())
        return _named(source, names, say), len(names)
    return list(balanced_order(_filtered(source, config, say), seed=config.seed)), config.count


def say_choice(
    source: Source,
    skipped: list[tuple[str, str]],
    *,
    kept: int,
    offered: int,
    asked: int,
    say: Callable[[str], None],
) -> None:
    """Names what was skipped and counts what was kept. Raises `UserError` if that is nothing."""
    for origin, reason in (*source.skipped, *skipped):
        say(f"  skipped {origin}: {reason}")
    if not kept:
        raise UserError(f"no usable sound in {source.description}: pass --data with audio files")
    say(_describe_choice(kept, offered - len(skipped), asked))


def _filtered(source: Source, config: ConfigDict, say: Callable[[str], None]) -> list[Clip]:
    filters = {name: config[name] for name in ("families", "min_pitch", "max_pitch")}
    clips = [clip for clip in source.clips if matches(clip, **filters)]
    if len(clips) < len(source.clips):
        wanted = (
            f"{listed(config.families) or 'notes'} at MIDI {config.min_pitch}–{config.max_pitch}"
        )
        remedy = (
            "--config.data.families= --config.data.min_pitch=0 --config.data.max_pitch=127 "
            "lifts the filter"
        )
        if not clips:
            raise UserError(f"{source.description} has no {wanted}: {remedy}")
        say(f"  {len(clips)} of {len(source.clips)} are {wanted} ({remedy})")
    return clips


def _named(source: Source, names: Sequence[str], say: Callable[[str], None]) -> list[Clip]:
    by_name = {clip.name: clip for clip in source.clips}
    chosen = {name: by_name.get(name) or by_name.get(Path(name).stem) for name in names}
    if missing := [name for name, clip in chosen.items() if clip is None]:
        if len(missing) == len(names):
            raise UserError(
                f"{source.description} has none of {listed(missing, most=3)}: check data.notes"
            )
        say(f"  {len(missing)} of the listed notes are not there: {listed(missing, most=3)}")
    return list(dict.fromkeys(filter(None, chosen.values())))


def _describe_choice(kept: int, usable: int, asked: int) -> str:
    if kept < usable:
        return f"  using {kept} of {usable} sounds (--config.data.count=0 takes all)"
    if kept < asked:
        return f"  using all {kept} sounds, fewer than the {asked} asked for"
    return f"  using all {kept} sounds"
