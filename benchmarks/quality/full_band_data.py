"""The full-band notes, with every fifth recorded pitch set apart as the test."""

import re
from pathlib import Path

import librosa

from benchmarks.harness import recordings_folder

SOLO = ("violin", "cello", "flute", "trumpet", "saxophone", "voice")


def _rank(path: Path) -> tuple[int, ...]:
    """Orders a folder's notes by pitch. Names disagree about the octave, but not within one."""
    if named := re.search(r"_([A-Ga-g][#b]?\d)(?:_|$)", path.stem):
        return (int(librosa.note_to_midi(named[1])),)
    return tuple(map(int, re.findall(r"\d+", path.stem)))


def split(name: str, *, first_held: int = 4) -> tuple[list[Path], list[Path]]:
    """The files to train on, and those of the fifth, tenth, … pitch from the bottom."""
    paths = sorted((recordings_folder() / "full-band/sustained" / name).iterdir())
    held = sorted(set(map(_rank, paths)))[first_held::5]
    return [x for x in paths if _rank(x) not in held], [x for x in paths if _rank(x) in held]
