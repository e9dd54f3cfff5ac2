"""The first steps of a command that makes sound: the model, the edits, and sounds as controls."""

import re
from pathlib import Path

import numpy as np

from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.errors import UserError, unknown, warn
from neurosynth_jax.instrument import capabilities
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io.audio import read_timed
from neurosynth_jax.io.curves import read_curves
from neurosynth_jax.progress import say
from neurosynth_jax.systems import load

_RANDOM = re.compile(r"random(?::([0-9]{1,9}))?")


def open_model(options: SoundOptions, *, tracker: str | None = None) -> tuple[Instrument, Edits]:
    """Refuses the options that the model cannot follow, before any slow work."""
    instrument = load(options.model)
    if tracker:
        instrument = instrument.with_tracker(tracker)
    if options.room:
        instrument.room_response()
    curves = read_curves(options.curves, instrument.controls) if options.curves else {}
    edits = Edits(instrument, options.values, curves, options.shifts)
    draws = isinstance(instrument, capabilities.RandomTimbres | capabilities.Gestures)
    if not (instrument.noise_size or draws):
        if options.seed is not None:
            warn("--seed does nothing here, as this instrument has no noise")
        if (options.takes or 1) > 1:
            warn("--takes gives equal files here, as this instrument has no noise")
    if options.vocoder:  # Last, as it may be a download.
        instrument = instrument.with_vocoder(options.vocoder)
    return instrument, edits


def known_pitch(edits: Edits) -> float | None:
    """For an instrument that encodes single notes, `--set pitch=` says which note a sound is."""
    given = edits.value_of("pitch")
    encodes_notes = isinstance(edits.instrument, capabilities.NoteEncoding)
    return float(given[0]) if given is not None and encodes_notes else None


def confirms_pitch(edits: Edits, controls: Controls, name: str) -> bool:
    """Says which note was encoded, and whether it is the `known_pitch`."""
    heard, known = controls.get("pitch", ()), known_pitch(edits)
    if not isinstance(edits.instrument, capabilities.NoteEncoding) or np.size(heard) < 2:
        return False
    say(f"{name}: heard as MIDI {np.median(heard):.1f}")
    return known is not None and not known % 1 and abs(np.median(heard) - known) <= 0.7


def edits_for(edits: Edits, controls: Controls, name: str) -> Edits:
    """A `--set pitch=` that only named the sound's note leaves its vibrato and tuning alone."""
    return edits.without_value("pitch") if confirms_pitch(edits, controls, name) else edits


def read_sound(
    instrument: Instrument, sound: str, *, pitch: float | None, seed: int | None
) -> tuple[Controls, float]:
    """The controls of an audio file, a preset or a random timbre; and a file's seconds, else 0."""
    path, presets = Path(sound), instrument.presets
    if not path.is_file() and sound in presets:
        return presets[sound], 0.0
    if (drawn := _RANDOM.fullmatch(sound)) and not path.exists():
        return instrument.draw(int(drawn[1] or seed or 0)), 0.0
    if not path.exists() and not path.suffix:
        raise _no_such_sound(instrument, sound)
    audio, seconds = read_timed(path, sample_rate=instrument.sample_rate)
    return instrument.encode(audio, pitch=pitch), seconds


def timbre_to_play(edits: Edits, like: str | None, *, seed: int | None) -> tuple[Controls, Edits]:
    """For a command in which keys give the pitch: the controls of `--like`, and the other edits."""
    instrument = edits.instrument
    timbre: Controls = {}
    if like and instrument.controls.keys() <= {"pitch", "loudness"}:
        raise unable(instrument.system, "timbre")
    if like:  # Then --set pitch= says which note that sound is, and the keys keep their own.
        pitch = known_pitch(edits)
        timbre, _ = read_sound(instrument, like, pitch=pitch, seed=seed)
        if pitch is not None and not confirms_pitch(edits, timbre, like):
            warn(f"--set pitch was left aside, as {like} does not bear it out: --shift transposes")
        edits = edits.without_value("pitch")
    if edits.replaces("pitch"):
        warn("the pitch that you set replaces the tune's notes: --shift pitch=N transposes them")
    return timbre, edits


def _no_such_sound(instrument: Instrument, name: str) -> UserError:
    if name.startswith("random"):
        return UserError(f"no file or preset is called {name}: write random or random:7")
    if shares := [key for key in instrument.controls if key.endswith(f".{name}")]:
        return UserError(f"{name} is no file: to hear that class, use --set {shares[0]}=1")
    if instrument.presets:
        return unknown("file or preset", name, instrument.presets)
    return UserError(f"{name} is no file, and this instrument has no presets: give audio")
