"""What every kind of data has in common: named clips that can be read one at a time."""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np

FAMILIES = (
    "bass", "brass", "flute", "guitar", "keyboard", "mallet",
    "organ", "reed", "string", "synth_lead", "vocal",
)  # fmt: skip
NSYNTH_CREDIT = "NSynth: Engel et al., Google, 2017 (CC BY 4.0)."
_MIDI = r"(?:0\d\d|1[01]\d|12[0-7])"
_NOTE_NAME = re.compile(rf"({'|'.join(FAMILIES)})_[a-z]+_\d+-({_MIDI})-{_MIDI}")
_PLAYER = re.compile(rf"([a-z]+_\w*\d)-{_MIDI}")
_ESC_NAME = re.compile(r"(?<![\w-])[1-5]-(\d+)-[A-Z](?:-\d+)?$")  # Fold, recording, take, class.


@dataclasses.dataclass(frozen=True, slots=True)
class Clip:
    name: str  # Unique in its source, and usable as a file's stem.
    origin: str  # Where a user finds it, for messages.
    label: str | None = None
    family: str | None = None
    pitch: int | None = None  # MIDI

    @property
    def player(self) -> str | None:
        """The note's instrument, from a name in NSynth's form, or else the clip's label."""
        match = _PLAYER.search(self.name) if self.pitch is not None else None
        return match[1] if match else self.label

    @property
    def recording(self) -> str:
        """What it shares with the clips that are too like it to be a test of it.

        That is a note's instrument, or the recording that a clip of ESC-50 was cut from.
        """
        match = (_ESC_NAME if self.pitch is None else _PLAYER).search(self.name)
        return match[1] if match else self.name


@dataclasses.dataclass(frozen=True)
class Source:
    description: str
    clips: Sequence[Clip]
    # (clip, sample rate, at most so many seconds or None) -> float32 [samples].
    # Raises UnreadableAudio.
    read: Callable[[Clip, int, float | None], np.ndarray]
    credit: str = ""
    skipped: Sequence[tuple[str, str]] = ()  # Origin and reason of what is plainly not audio.


def parse_note_name(stem: str) -> tuple[str | None, int | None]:
    """The family and MIDI pitch in a name such as `keyboard_acoustic_004-060-100`."""
    match = _NOTE_NAME.fullmatch(stem)
    return (match[1], int(match[2])) if match else (None, None)
