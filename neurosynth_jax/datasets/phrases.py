"""Solo phrases with vibrato and dynamics, played by one instrument of a SoundFont."""

from pathlib import Path

import mido
import numpy as np

from neurosynth_jax.datasets.soundfont import TICKS_PER_SECOND, SoundFont
from neurosynth_jax.datasets.source import Clip, Source
from neurosynth_jax.errors import UserError, listed

_SECONDS = 8.0
_PITCHES = (55, 84)
_CONTROL_SECONDS = 0.01
_BEND_PER_SEMITONE = 4096
_EXPRESSION = 11
_GAIN = 4.0  # SoundFonts play quietly. One gain for all phrases keeps their dynamics.


def open_phrases(path: Path | None, *, program: int, count: int, seed: int) -> Source:
    """`count` random melodies. `None` is the built-in SoundFont."""
    font = SoundFont(path)
    presets = [preset for preset in font.presets if preset[1] == program]
    if not presets and len(font.presets) > 1:
        programs = listed(map(str, sorted({number for _, number in font.presets})))
        raise UserError(f"{path} has no program {program}: set data.program to one of {programs}")
    bank, program = (presets or font.presets)[0]
    numbers = {f"phrase_{number:03}": number for number in range(count)}

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        messages = _phrase(np.random.default_rng([seed, numbers[clip.name]]))
        seconds = min(seconds or _SECONDS, _SECONDS)
        return font.play(bank, program, messages, seconds, sample_rate) * np.float32(_GAIN)

    clips = [Clip(name, name) for name in numbers]
    return Source(font.describe(f"phrases of program {program}"), clips, read, font.credit)


def _phrase(rng: np.random.Generator) -> list[tuple[int, mido.Message]]:
    """A random melody as (tick, message) pairs."""
    timed, now, pitch = [], 0.1, int(rng.integers(*_PITCHES, endpoint=True))
    while now < _SECONDS - 0.7:
        length = min(rng.choice([0.2, 0.35, 0.6, 1.2]), _SECONDS - 0.4 - now)
        vibrato_hz, semitones = rng.uniform(4.5, 6.5), rng.uniform(0, 0.3)
        swell = rng.uniform(70, 127, 3)
        for into in np.arange(0, length, _CONTROL_SECONDS):
            bend = semitones * min(into / 0.3, 1) * np.sin(2 * np.pi * vibrato_hz * into)
            level = round(np.interp(into, (0, length / 2, length), swell))
            timed += [
                (now + into, mido.Message("pitchwheel", pitch=round(bend * _BEND_PER_SEMITONE))),
                (now + into, mido.Message("control_change", control=_EXPRESSION, value=level)),
            ]
        timed += [
            (now, mido.Message("note_on", note=pitch, velocity=int(rng.integers(70, 120)))),
            (now + length, mido.Message("note_off", note=pitch)),
        ]
        now += length + rng.choice([0.03, 0.08, 0.3])
        pitch = int(np.clip(pitch + rng.integers(-5, 5, endpoint=True), *_PITCHES))
    return [(round(seconds * TICKS_PER_SECOND), message) for seconds, message in timed]
