"""Drum hits in eight classes, played by the kits of a SoundFont."""

from pathlib import Path

import mido
import numpy as np

from neurosynth_jax.datasets.soundfont import SoundFont, open_soundfont
from neurosynth_jax.datasets.source import Clip, Source
from neurosynth_jax.io.audio import peak
from neurosynth_jax.io.decoding import UnreadableAudio

_KEYS = {  # General MIDI's percussion keys.
    "kick": (35, 36),
    "snare": (38, 40),
    "hi-hat": (42, 44),
    "tom": (41, 43, 45, 47, 48, 50),
    "conga": (60, 61, 62, 63, 64),
    "shaker": (69, 70),
    "wood": (75, 76, 77),
    "bell": (56, 67, 68),
}
_TAKES = 24
_CHANNEL = 9
_SECONDS = 0.8
_LOUDEST_PEAK = 0.9


def open_drums(path: Path | None) -> Source:
    """Hits that vary in key, kit, tuning and velocity. A SoundFont without kits gives notes."""
    font = SoundFont(path, kits_suffice=True)
    if not font.kits:
        return open_soundfont(path)
    takes = {f"{label}_{take:02}": label for label in _KEYS for take in range(_TAKES)}
    numbers = {name: number for number, name in enumerate(takes)}

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        rng = np.random.default_rng(numbers[clip.name])
        key, velocity = int(rng.choice(_KEYS[takes[clip.name]])), int(rng.integers(70, 128))
        kit, bend = int(rng.choice(font.kits)), int(rng.integers(-8000, 8000))
        messages = [
            mido.Message("program_change", channel=_CHANNEL, program=kit),
            *(mido.Message("control_change", channel=_CHANNEL, control=c) for c in (91, 93)),
            mido.Message("pitchwheel", channel=_CHANNEL, pitch=bend),
            mido.Message("note_on", channel=_CHANNEL, note=key, velocity=velocity),
        ]
        timed = [(0, message) for message in messages]
        audio = font.play(0, 0, timed, min(seconds or _SECONDS, _SECONDS), sample_rate)
        if peak(audio) < 1e-3:
            raise UnreadableAudio(clip.name, "the kit has no sound on this key")
        audio = audio[: np.flatnonzero(np.abs(audio) > 1e-3 * peak(audio))[-1] + 1]
        return audio * np.float32(_LOUDEST_PEAK * (velocity / 127) ** 2 / peak(audio))

    clips = [Clip(name, name, label=label) for name, label in takes.items()]
    return Source(font.describe("drum hits"), clips, read, font.credit, font.skipped)
