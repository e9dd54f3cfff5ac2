"""The full-band recordings, and which of them are held out."""

import re
from collections.abc import Iterator
from pathlib import Path

import librosa
import numpy as np
import soundfile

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


# Of mixed/music, mixed/speech and voice, by how their names begin.
HELD_OUT = {
    "validation": {
        "music": ("gc", "orchestra", "vignesh", "Kevin_MacLeod_-_V", "mridangam"),
        "speech": ("speech-female", "thorsten-angry", "thorsten-sleepy"),
    },
    "test": {
        "music": (
            "Hungarian",
            "Karissa",
            "carnatic",
            "cello-phrase",
            "sorohanro",
            "singing-female",
        ),
        "speech": ("voice", "speech-male"),
    },
}


def _mixed() -> list[Path]:
    patterns = "mixed/music/*.flac", "mixed/speech/*.flac", "voice/*.flac"
    return [path for pattern in patterns for path in sorted(recordings_folder().glob(pattern))]


def held_out(side: str, *, seconds: float) -> dict[str, list[tuple[np.ndarray, int]]]:
    """Pieces of music and of speech with their rates. Speech is scarce, so it gives two each."""

    def pieces(path: Path, count: int) -> Iterator[tuple[np.ndarray, int]]:
        audio, rate = soundfile.read(path, dtype="float32")
        for part in np.array_split(audio, count):
            yield (
                part[max((len(part) - round(seconds * rate)) // 2, 0) :][: round(seconds * rate)],
                rate,
            )

    return {
        kind: [
            x
            for p in _mixed()
            if p.name.startswith(names)
            for x in pieces(p, 1 + (kind == "speech"))
        ]
        for kind, names in HELD_OUT[side].items()
    }


def training_files() -> dict[str, list[Path]]:
    """By label, all that the full-band models may learn from."""
    held = tuple(name for side in HELD_OUT.values() for names in side.values() for name in names)
    folders = "mixed/music", "mixed/speech", "mixed/textures", "full-band/sustained"
    return {
        Path(folder).name: [
            path
            for path in sorted((recordings_folder() / folder).rglob("*.flac"))
            if not (folder.startswith("mixed") and path.name.startswith(held))
        ]
        for folder in (*folders, "full-band/struck", "percussion")
    }
