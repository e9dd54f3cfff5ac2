"""The commands that make sound: resynth, render, morph and play."""

import collections
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from neurosynth_jax.cli.studio import Studio
from neurosynth_jax.datasets.folders import find_files
from neurosynth_jax.errors import AudioWarning, UserError, listed, warn
from neurosynth_jax.instrument import editing, effects, playback
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import has_audio_suffix, read_timed
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.io.midi import read_midi
from neurosynth_jax.progress import progress_bar, say
from neurosynth_jax.systems import load

_FEWEST_MORPH_FRAMES = 8


def _plain_seconds(studio: Studio) -> float:
    """How long a preset lasts: one second, or one frame where that is a whole sound."""
    frame_seconds = 1 / studio.instrument.frame_rate
    return 1.0 if "pitch" in studio.instrument.controls else frame_seconds


def render(arguments: Namespace) -> None:
    studio = Studio(arguments)
    studio.check_outputs([arguments.out], [Path(arguments.like)] if arguments.like else [])
    controls, seconds = studio.controls_like(arguments.like) if arguments.like else ({}, 0.0)
    seconds = arguments.seconds or max(seconds, min(studio.edits.seconds, limits.MAX_SECONDS))
    seconds = seconds or (
        _plain_seconds(studio) if arguments.like else studio.instrument.plain_seconds
    )
    studio.write(arguments.out, controls, seconds, studio.edits_for(controls, arguments.like))


def morph(arguments: Namespace) -> None:
    studio = Studio(arguments)
    studio.check_outputs([arguments.out], [Path(arguments.start), Path(arguments.end)])
    start, start_seconds = studio.controls_like(arguments.start)
    end, end_seconds = studio.controls_like(arguments.end)
    shortest = _FEWEST_MORPH_FRAMES / studio.instrument.frame_rate
    seconds = arguments.seconds or max(
        max(start_seconds, end_seconds) or _plain_seconds(studio), shortest
    )
    studio.write(
        arguments.out, editing.morph(studio.instrument, start, end, seconds=seconds), seconds
    )


def play(arguments: Namespace) -> None:
    studio = Studio(arguments)
    instrument, like = studio.instrument, arguments.like
    if "pitch" not in instrument.controls:
        able = listed(name for name in shipped() if "pitch" in load(name).controls)
        raise UserError(f"this {instrument.system} instrument has no pitch to play: {able} have")
    if like and instrument.controls.keys() <= {"pitch", "loudness"}:
        raise UserError(f"this {instrument.system} instrument has one timbre: notes takes --like")
    studio.check_outputs([arguments.out], [arguments.tune, *([Path(like)] if like else [])])
    tune = read_midi(arguments.tune)
    timbre = studio.controls_like(like)[0] if like else {}
    tail_seconds = effects.REVERB_TAIL_SECONDS if studio.reverb or studio.room else 0
    seconds = playback.tune_seconds(instrument, tune) + tail_seconds
    # With --like, --set pitch= says which note that sound is; the tune keeps its own.
    if like and studio.known_pitch is not None and studio.edits_for(timbre, like) is studio.edits:
        warn(f"--set pitch was left aside, as {like} does not bear it out: --shift transposes")
    edits = studio.edits.without_value("pitch") if like else studio.edits
    if edits.replaces("pitch"):
        warn("the pitch that you set replaces the tune's notes: --shift pitch=N transposes them")
    rate = studio.sample_rate
    for out, seed in studio.takes(arguments.out).items():
        blocks = playback.play_blocks(instrument, tune, like=timbre, edits=edits, seed=seed)
        blocks = instrument.finish(blocks, seconds=seconds, sample_rate=rate, room=studio.room)
        studio.save(out, blocks, seconds)


def resynth(arguments: Namespace) -> None:
    studio = Studio(arguments)
    source, out = arguments.source, arguments.out
    jobs = _folder_jobs(source, out) if source.is_dir() else {source: out}
    studio.check_outputs(jobs.values(), [*jobs, *filter(None, [arguments.follow])])
    if arguments.follow:
        studio.follow(arguments.follow, arguments.only, adapt=not arguments.no_adapt)
    elif arguments.only:
        raise UserError("--only chooses what --follow takes: add --follow OTHER.wav")
    pending: collections.deque[tuple[Path, np.ndarray, float]] = collections.deque()

    def sounds() -> Iterator[np.ndarray]:
        for path in jobs:
            try:
                audio, seconds = read_timed(path, sample_rate=studio.instrument.sample_rate)
            except UnreadableAudio as error:
                if not source.is_dir():
                    raise
                say(f"skipped {error}", stderr=True)
                continue
            pending.append((path, audio, seconds))
            yield audio

    def replay_next() -> bool:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AudioWarning)
            if (controls := next(encoded, None)) is None:
                return False
            path, audio, seconds = pending.popleft()
            changes: list[str] = []
            if not arguments.no_adapt:
                controls, changes = studio.instrument.adapt(controls, audio)
        for text in (str(warning.message) for warning in caught):
            names_its_file = text.startswith(str(source))
            warn(text if names_its_file else f"{path}: {text}")
        if changes:
            say(f"Adapted {path.name}: {', '.join(changes)} (--no-adapt leaves it)")
        studio.write(jobs[path], controls, seconds, studio.edits_for(controls, path.name), path)
        return True

    encoded = studio.instrument.encode_many(sounds(), pitch=studio.known_pitch)
    replayed = iter(replay_next, False)
    written = sum(progress_bar(replayed, total=len(jobs), unit="file", disable=len(jobs) < 2))
    if not written:
        raise UserError(f"no usable sound in {source}: give a folder with audio files")
    if written < len(jobs):
        warn(f"{len(jobs) - written} of {len(jobs)} files could not be read, and have no output")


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
