"""The commands that make sound. Each goes down through read, encode, edit, render and write."""

import collections
import dataclasses
from collections.abc import Sequence
from pathlib import Path

from neurosynth_jax.cli import encoding, reading, writing
from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.datasets.folders import find_files
from neurosynth_jax.errors import UserError, check_range, listed, warn
from neurosynth_jax.instrument import editing, effects, gestures, playback, rendering
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Adapting, Continuous
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.instrument.stream import compile_ahead
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import has_audio_suffix, read_timed
from neurosynth_jax.io.midi import read_midi
from neurosynth_jax.progress import progress_bar, say

_FEWEST_MORPH_FRAMES, _MOST_CHANNELS = 8, 8


def render(
    options: SoundOptions,
    *,
    out: Path,
    seconds: float | None,
    like: str | None,
    channels: int | None,
) -> None:
    limits.check_seconds(1 if seconds is None else seconds)
    instrument, edits = reading.open_model(options, rate=(rate := reading.rate_of(like)))
    writing.check_outputs(instrument, options, [out], [like])
    sounds: Sequence[Controls] = [{}]
    longest, seeds = min(edits.seconds, limits.MAX_SECONDS), list[int]()
    if like and rate:
        code = reading.code_for(instrument, Path(like), options.model)
        sounds, seeds, longest = code.channels, list(code.seeds), max(longest, code.seconds)
        rate = rate if isinstance(instrument, Continuous) else None
    elif like:
        pitch = reading.known_pitch(edits)
        controls, own = reading.read_sound(instrument, like, pitch=pitch, options=options)
        sounds, edits = [controls], reading.edits_for(edits, controls, like)
        longest = max(longest, own) or _preset_seconds(instrument)
    if channels is not None and channels != len(sounds):
        check_range("--channels", channels, 1, _MOST_CHANNELS)
        if len(sounds) > 1 or not instrument.noise_size:
            raise UserError("--channels widens a mono sound by its noise: leave it out here")
        sounds, seeds = [*sounds] * channels, [encoding.SEED_STEP * x for x in range(channels)]
    given = (seconds or 0) / options.stretch or longest
    writing.render_takes(
        options,
        sounds,
        edits,
        seconds=given or gestures.default_seconds(instrument),
        out=out,
        sample_rate=rate,
        seeds=seeds,
        trims=not (given or options.loop or options.reverb),
    )


def morph(options: SoundOptions, *, start: str, end: str, out: Path, seconds: float | None) -> None:
    limits.check_seconds(1 if seconds is None else seconds)
    rate = reading.rate_of(start) or reading.rate_of(end)
    instrument, edits = reading.open_model(options, rate=rate)
    writing.check_outputs(instrument, options, [out], [start, end])
    (first, first_seconds), (last, last_seconds) = (
        reading.read_sound(instrument, sound, pitch=reading.known_pitch(edits), options=options)
        for sound in (start, end)
    )
    longest = max(first_seconds, last_seconds) or _preset_seconds(instrument)
    seconds = seconds or max(longest, _FEWEST_MORPH_FRAMES / instrument.frame_rate)
    controls = editing.morph(instrument, first, last, seconds=seconds)
    writing.render_takes(options, [controls], edits, seconds=seconds, out=out)


def play(
    options: SoundOptions,
    *,
    tune: Path,
    out: Path,
    like: str | None,
    legato: bool,
    plain: bool,
    mpe: bool,
) -> None:
    instrument, edits = reading.open_model(options)
    if "pitch" not in instrument.controls:
        raise unable(instrument.system, "play")
    writing.check_outputs(instrument, options, [out], [tune, like])
    notes = read_midi(tune, mpe=mpe)
    notes = notes.legato() if legato else notes
    timbre, edits = reading.timbre_to_play(edits, like, options)
    tail_seconds = effects.REVERB_TAIL_SECONDS if options.reverb or options.room else 0
    seconds = playback.tune_seconds(instrument, notes, plain=plain) + tail_seconds
    rate, room = options.sample_rate or instrument.sample_rate, options.room
    for take, seed in writing.takes(options, out).items():
        blocks = playback.play_blocks(
            instrument, notes, like=timbre, edits=edits, seed=seed, plain=plain
        )
        blocks = rendering.finish(instrument, blocks, seconds=seconds, sample_rate=rate, room=room)
        writing.write(take, [blocks], options, seconds=seconds, sample_rate=rate)


def resynth(
    options: SoundOptions,
    *,
    source: Path,
    out: Path,
    follow: Path | None,
    only: str | None,
    no_adapt: bool,
    mix: float,
    tracker: str | None,
    inversion: str | None,
    refine: bool,
    repair: bool,
) -> None:
    check_range("--mix", mix, 0, 1)
    if repair:
        from neurosynth_jax.cli import repairing  # Other commands need not wait for it.

        repairing.refuse_edits(options, {"--follow": follow, "--mix": mix, "--refine": refine})
    if mix and options.stretch != 1:
        raise UserError("--mix needs the source's own length: leave out --stretch")
    if only and not follow:
        raise UserError("--only chooses what --follow takes: add --follow OTHER.wav")
    instrument, edits = reading.open_model(options)
    instrument = encoding.with_choices(instrument, tracker=tracker, inversion=inversion)
    adapts = isinstance(instrument, Adapting)
    if no_adapt and not adapts:
        warn("--no-adapt does nothing here, as this instrument does not adapt its input")
    adapt = adapts and not no_adapt
    typed = not source.is_dir()
    jobs = {source: out} if typed else _folder_jobs(source, out)
    writing.check_outputs(instrument, options, jobs.values(), [*jobs, follow], typed=typed)
    if repair:
        repairing.repair_files(instrument, jobs, in_folder=source.is_dir())
        return
    compile_ahead(instrument)
    if follow:
        audio, _ = read_timed(follow, sample_rate=instrument.sample_rate)
        curves = instrument.encode(audio)
        curves = instrument.adapt(curves, audio)[0] if adapt else curves
        edits = edits.following(curves, [name.strip() for name in only.split(",")] if only else [])

    encoded = encoding.encode_files(
        instrument,
        jobs,
        model=options.model,
        refine=refine,
        folder=None if typed else source,
        pitch=reading.known_pitch(edits),
        adapt=adapt,
        seed=options.seed or 0,
    )
    written = 0
    for path, voice, code in progress_bar(
        encoded, total=len(jobs), unit="file", disable=len(jobs) < 2
    ):
        own = dataclasses.replace(edits, instrument=voice)
        writing.render_takes(
            options,
            code.channels,
            reading.edits_for(own, code.channels[0], path.name),
            seconds=code.seconds,
            out=jobs[path],
            sample_rate=code.sample_rate,
            seeds=code.seeds,
            mix=(path, mix) if mix else None,
            typed=typed,
        )
        written += 1
    if not written:
        raise UserError(f"no usable sound in {source}: give a folder with audio files")
    if written < len(jobs):
        warn(f"{len(jobs) - written} of {len(jobs)} files could not be read, and have no output")


def _preset_seconds(instrument: Instrument) -> float:
    """How long a preset lasts: one second, or one frame where that is a whole sound."""
    return 1.0 if "pitch" in instrument.controls else 1 / instrument.frame_rate


def _folder_jobs(source: Path, out: Path) -> dict[Path, Path]:
    """Each file's output: the same subfolder and stem, as WAV."""
    if out.is_file():
        raise UserError(f"{source} is a folder, so the output must be one too, and {out} is a file")
    if has_audio_suffix(out) and not out.exists():
        raise UserError(f"{source} is a folder, so the output must be one too: rename {out}")
    if out.resolve().is_relative_to(source.resolve()):
        raise UserError(f"{out} lies in the input folder: choose a folder outside it")
    files, skipped = find_files(source)
    for name, reason in skipped:
        say(f"skipped {source / name}: {reason}", stderr=True)
    jobs = {path: out / path.relative_to(source).with_suffix(".wav") for path in files}
    # Where a.mp3 and a.flac would share a.wav, they become a.mp3.wav and a.flac.wav.
    uses = collections.Counter(str(target).casefold() for target in jobs.values())
    for path, target in jobs.items():
        if uses[str(target).casefold()] > 1 and path.name != target.name:
            jobs[path] = target.with_name(f"{path.name}.wav")
    if len(set(jobs.values())) < len(jobs):
        twice = [str(t) for t, n in collections.Counter(jobs.values()).items() if n > 1]
        raise UserError(f"two inputs would both be written to {listed(twice)}: rename one")
    return jobs
