"""The first steps of a command that makes sound: the model, the edits, and sounds as controls."""

import re
from pathlib import Path

import numpy as np

from neurosynth_jax.cli.encoding import name_of
from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.errors import UserError, unknown, warn
from neurosynth_jax.instrument import capabilities
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.code_file import Code, is_code, read_code
from neurosynth_jax.instrument.controls import Controls, as_curves
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import read_timed
from neurosynth_jax.io.curves import read_curves
from neurosynth_jax.progress import say
from neurosynth_jax.systems import load

_RANDOM = re.compile(r"random(?::([0-9]{1,9}))?")


def open_model(options: SoundOptions, *, rate: int | None = None) -> tuple[Instrument, Edits]:
    """Refuses the options that the model cannot follow, before any slow work.

    `rate` is that of the recording or the code which it will be given.
    """
    instrument = load(options.model)
    instrument = instrument.for_rate(rate) if rate else instrument
    warps = options.stretch != 1 or options.transpose
    if warps and not isinstance(instrument, capabilities.Continuous):
        raise unable(instrument.system, "stretch")
    if options.room:
        instrument.room_response()
    curves = read_curves(options.curves, instrument.controls) if options.curves else {}
    added = {name: curves.pop(name) for name in [*curves] if name.startswith("+")}
    edits = Edits(instrument, options.values, curves, {**options.shifts, **added})
    draws = isinstance(instrument, capabilities.RandomTimbres | capabilities.Gestures)
    has_noise = instrument.for_rate(limits.MAX_RATE_HZ).noise_size  # At any rate.
    if not (has_noise or draws):
        if options.seed is not None:
            warn("--seed does nothing here, as this instrument has no noise")
        if (options.takes or 1) > 1:
            warn("--takes gives equal files here, as this instrument has no noise")
    if options.vocoder:  # Last, as it may be a download.
        instrument = instrument.with_vocoder(options.vocoder)
    return instrument, edits


def rate_of(sound: str | Path | None) -> int | None:
    """That of a code, if `sound` is one."""
    return read_code(sound).sample_rate if sound and is_code(Path(sound)) else None


def code_for(instrument: Instrument, path: Path, model: str) -> Code:
    """Refuses a code whose numbers this instrument would misread."""
    code, declared = read_code(path), instrument.controls
    maker = f"the model that made it{code.model and ', ' + code.model}"
    try:
        for controls in code.channels:
            as_curves(declared, controls)
        has_curves = any(declared[name].is_curve(x) for name, x in code.channels[0].items())
        if has_curves and not np.isclose(code.frame_rate, instrument.frame_rate):
            raise UserError(f"it has {code.frame_rate:g} frames a second")
    except UserError as error:
        cause = str(error).partition(":")[0]
        raise UserError(f"{path} does not suit {model} ({cause}): use {maker}") from None
    if code.model not in ("", name_of(model)) and any(declared[x].shape for x in code.channels[0]):
        warn(f"{path} holds latents, which mean what they did only to {maker}")
    return code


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
    instrument: Instrument, sound: str, *, pitch: float | None, options: SoundOptions
) -> tuple[Controls, float]:
    """The controls of audio, a code, a preset or a random timbre; and a file's seconds, else 0."""
    path, presets = Path(sound), instrument.presets
    if not path.is_file() and sound in presets:
        return presets[sound], 0.0
    if (drawn := _RANDOM.fullmatch(sound)) and not path.exists():
        return instrument.draw(int(drawn[1] or options.seed or 0)), 0.0
    if is_code(path):
        code = code_for(instrument, path, options.model)
        if len(code.channels) > 1:
            raise UserError(f"{path} has several channels, which only render takes: give audio")
        return code.channels[0], code.seconds
    if not path.exists() and not path.suffix:
        raise _no_such_sound(instrument, sound)
    audio, seconds = read_timed(path, sample_rate=instrument.sample_rate)
    return instrument.encode(audio, pitch=pitch), seconds


def timbre_to_play(edits: Edits, like: str | None, options: SoundOptions) -> tuple[Controls, Edits]:
    """For a command in which keys give the pitch: the controls of `--like`, and the other edits."""
    instrument = edits.instrument
    timbre: Controls = {}
    if like and instrument.controls.keys() <= {"pitch", "loudness"}:
        raise unable(instrument.system, "timbre")
    if like:  # Then --set pitch= says which note that sound is, and the keys keep their own.
        pitch = known_pitch(edits)
        timbre, _ = read_sound(instrument, like, pitch=pitch, options=options)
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
