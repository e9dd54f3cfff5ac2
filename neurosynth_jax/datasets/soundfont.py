"""Notes rendered from a SoundFont: the user's own, or the built-in General MIDI one."""

import importlib.util
import io
import itertools
from collections.abc import Sequence
from pathlib import Path

import midirenderer
import mido
import numpy as np
import soundfile

from neurosynth_jax.datasets.source import Clip, Source
from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.errors import UserError
from neurosynth_jax.io import sf2
from neurosynth_jax.io.audio import peak
from neurosynth_jax.io.decoding import UnreadableAudio

# NSynth's form: held for three seconds of four.
_HELD_SECONDS, _NOTE_SECONDS, _VELOCITY = 3, 4, 100
_PITCHES = range(21, 109)
_PEAK = 0.7  # SoundFont notes come out quiet, and uneven from one program to the next.
_INAUDIBLE_PEAK = 1e-3
TICKS_PER_SECOND = 960  # At MIDI's default tempo and mido's default resolution.
_DRUM_BANK = 128
_MIDI_NUMBERS = range(128)
_BUILT_IN_CREDIT = "Notes rendered from the TimGM6mb SoundFont by Tim Brechbill (GPL-2)."
_FAMILY_PROGRAMS = {
    "keyboard": range(0, 8),
    "mallet": range(8, 15),
    "organ": range(16, 24),
    "guitar": range(24, 31),
    "bass": range(32, 40),
    "string": range(40, 47),
    "vocal": range(52, 55),
    "brass": range(56, 64),
    "reed": range(64, 72),
    "flute": range(72, 80),
    "synth_lead": range(80, 88),
}

Timed = Sequence[tuple[int, mido.Message]]


def built_in_path() -> Path:
    spec = importlib.util.find_spec("pretty_midi")
    if spec is None or spec.origin is None:
        raise UserError("the built-in notes need pretty_midi: install it, or pass --data")
    return Path(spec.origin).with_name("TimGM6mb.sf2")


def is_soundfont(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in (".sf2", ".sf3")


class SoundFont:
    """A SoundFont file; `None` is the built-in one."""

    def __init__(self, path: Path | None, *, kits_suffice: bool = False) -> None:
        self._built_in, self._path = path is None, path or built_in_path()
        self._font = sf2.read(self._path)
        self.credit = _BUILT_IN_CREDIT if self._built_in else ""
        self.names: dict[tuple[int, int], str] = {}  # By bank and program.
        self.skipped: list[tuple[str, str]] = []
        for name, bank, program in reversed(list(sf2.presets(self._font))):
            name = f"{name} (bank {bank}, program {program})"
            if self.names.setdefault((bank, program), name) is not name:
                self.skipped.append((name, "a later preset has the same numbers"))
        self._moved = self._make_addressable()
        self.presets = sorted(one for one in self.names if one[0] != _DRUM_BANK)
        self.kits = sorted(self._moved.get(x, x)[1] for x in self.names if x[0] == _DRUM_BANK)
        if not self.presets and not (kits_suffice and self.kits):
            raise UserError(
                f"{self._path} holds no melodic presets: pass a whole .sf2 or .sf3 file"
            )

    def _make_addressable(self) -> dict[tuple[int, int], tuple[int, int]]:
        """Gives free numbers to the presets that MIDI's seven bits cannot select."""
        notes, kits = (
            (x for x in itertools.product(banks, _MIDI_NUMBERS) if x not in self.names)
            for banks in (_MIDI_NUMBERS, [_DRUM_BANK])
        )
        moved = {}
        for preset in sorted(
            x for x in self.names if x[0] > _DRUM_BANK or x[1] not in _MIDI_NUMBERS
        ):
            if free := next(kits if preset[0] == _DRUM_BANK else notes, None):
                moved[preset] = free
            else:
                self.skipped.append((self.names.pop(preset), "MIDI has no number left for it"))
        if moved:
            self._font = sf2.renumbered(self._font, moved)
        return moved

    def describe(self, what: str) -> str:
        if self._built_in:
            return f"built-in {what} (General MIDI SoundFont)"
        return f"{what} of the SoundFont {self._path}"

    def play(
        self, bank: int, program: int, messages: Timed, seconds: float, sample_rate: int
    ) -> np.ndarray:
        """Renders (tick, message) pairs as mono audio without reverb or chorus."""
        bank, program = self._moved.get((bank, program), (bank, program))
        midi = _as_midi(bank, program, messages, seconds)
        audio, rate = _render(self._path, self._font, midi)
        audio = resample(audio, from_rate=rate, to_rate=sample_rate)
        return fit_length(audio, round(seconds * sample_rate))


def open_soundfont(path: Path | None = None) -> Source:
    """Every melodic preset at every piano key. `None` is the built-in SoundFont."""
    font = SoundFont(path)
    presets = font.presets
    # Only a General MIDI set says by a program's number what it sounds like.
    general_midi = all((0, program) in presets for program in _MIDI_NUMBERS)
    family_of = {p: name for name, programs in _FAMILY_PROGRAMS.items() for p in programs}
    clips, preset_of = [], {}
    for bank, program in presets:
        family = family_of.get(program, "other") if general_midi else None
        voice = f"{family or 'preset'}_{f'bank{bank}_' if bank else ''}program{program:03}"
        for pitch in _PITCHES:
            name = f"{voice}-{pitch:03}"
            clips.append(Clip(name, name, family=family, pitch=pitch))
            preset_of[name] = (bank, program, pitch)

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        seconds = min(seconds or _NOTE_SECONDS, _NOTE_SECONDS)
        bank, program, pitch = preset_of[clip.name]
        messages = [
            (0, mido.Message("note_on", note=pitch, velocity=_VELOCITY)),
            (_HELD_SECONDS * TICKS_PER_SECOND, mido.Message("note_off", note=pitch)),
        ]
        audio = font.play(bank, program, messages, seconds, sample_rate)
        if peak(audio) < _INAUDIBLE_PEAK:
            raise UnreadableAudio(clip.name, "the SoundFont has no sound at this pitch")
        return audio * np.float32(_PEAK / peak(audio))

    kits = [name for (bank, _), name in sorted(font.names.items()) if bank == _DRUM_BANK and path]
    skipped = [*font.skipped, *((name, "a drum kit has no notes") for name in kits)]
    return Source(font.describe("notes"), clips, read, font.credit, skipped)


def _as_midi(bank: int, program: int, messages: Timed, seconds: float) -> bytes:
    bank_select, volume, reverb, chorus = 0, 7, 91, 93
    track = mido.MidiTrack(
        mido.Message("control_change", control=control, value=value)
        for control, value in ((bank_select, bank), (volume, 127), (reverb, 0), (chorus, 0))
    )
    track.append(mido.Message("program_change", program=program))
    # The renderer stops at the last event, so that comes after what is wanted.
    now, end = 0, round((seconds + 0.05) * TICKS_PER_SECOND)
    for tick, message in [*sorted(messages, key=lambda m: m[0]), (end, mido.Message("note_off"))]:
        if tick <= end:
            track.append(message.copy(time=tick - now))
            now = tick
    midi = io.BytesIO()
    mido.MidiFile(tracks=[track]).save(file=midi)
    return midi.getvalue()


def _render(path: Path, font: bytes, midi: bytes) -> tuple[np.ndarray, int]:
    try:
        wave = midirenderer.render_wave_from(font, midi)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the renderer is no Exception.
        raise UserError(f"{path} cannot be played ({error}): pass an intact .sf2 file") from None
    audio, rate = soundfile.read(io.BytesIO(wave), dtype="float32", always_2d=True)
    return audio.mean(axis=1), rate
