"""The commands that make sound: resynth, render, morph and play."""

import collections
import math
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from neurosynth_jax.data import limits
from neurosynth_jax.data.audio import check_output_name, read_blocks, read_timed, write_blocks
from neurosynth_jax.data.curves import read_curves
from neurosynth_jax.data.decoding import UnreadableAudio
from neurosynth_jax.data.folders import find_files
from neurosynth_jax.data.midi import read_midi
from neurosynth_jax.errors import AudioWarning, UserError, check_range, listed, unknown, warn
from neurosynth_jax.instrument import editing, effects, playback
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems import find_model, load

_FEWEST_MORPH_FRAMES = 8
_RANDOM = re.compile(r"random(?::([0-9]{1,9}))?")


class _Studio:
    """The model and the options that these commands share, all checked before any slow work."""

    def __init__(self, arguments: Namespace) -> None:
        self.instrument = load(arguments.model)
        if getattr(arguments, "tracker", None):
            self.instrument = self.instrument.with_tracker(arguments.tracker)
        self.seed, self.reverb, self.room = arguments.seed, arguments.reverb, arguments.room
        check_range("--reverb", self.reverb, 0, 1)
        self.mix = getattr(arguments, "mix", 0.0)
        check_range("--mix", self.mix, 0, 1)
        if self.room:
            self.instrument.room_response()
        check_range("--seed", self.seed, 0, 2**31 - 1)
        self.sample_rate = arguments.sample_rate
        if self.sample_rate is None:
            self.sample_rate = self.instrument.sample_rate
        limits.check_sample_rate(self.sample_rate, "--sample-rate")
        if getattr(arguments, "seconds", None) is not None:
            limits.check_seconds(arguments.seconds)
        self.edits = editing.Edits(
            self.instrument,
            values=_assignments("--set", arguments.set),
            curves=read_curves(arguments.curves) if arguments.curves else {},
            shifts=_assignments("--shift", arguments.shift),
        )
        given = self.edits.value_of("pitch") if self.instrument.guesses_pitch else None
        self.known_pitch = None if given is None else float(given[0])
        self._inputs = [find_model(arguments.model), *filter(None, [arguments.curves])]

    def check_outputs(self, outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
        # By inode, which sees through links and case-blind file systems.
        def identity(path: Path) -> tuple[int, int]:
            return path.stat().st_dev, path.stat().st_ino

        taken = {identity(path) for path in (*self._inputs, *inputs) if path.is_file()}
        for out in outputs:
            check_output_name(out)
            if out.exists() and identity(out) in taken:
                raise UserError(f"{out} is also an input: choose another output")

    def controls_like(self, sound: str) -> tuple[Controls, float]:
        """The controls of an audio file, a preset or a random timbre, and a file's seconds."""
        instrument, presets = self.instrument, self.instrument.presets
        if not Path(sound).is_file() and sound in presets:
            return presets[sound], 0.0
        if (drawn := _RANDOM.fullmatch(sound)) and not Path(sound).exists():
            return instrument.draw(int(drawn[1] or self.seed)), 0.0
        if presets and not Path(sound).exists() and not Path(sound).suffix:
            raise unknown("file or preset", sound, presets)
        audio, seconds = read_timed(Path(sound), sample_rate=instrument.sample_rate)
        return instrument.encode(audio, pitch=self.known_pitch), seconds

    def edits_for(self, controls: Controls, name: str | None) -> editing.Edits:
        """If `--set pitch=` named the note that a sound has, its vibrato and tuning stay."""
        found, known = controls.get("pitch", ()), self.known_pitch
        if not self.instrument.guesses_pitch or np.size(found) < 2:  # Nothing was encoded.
            return self.edits
        tqdm.write(f"{name}: heard as MIDI {np.median(found):.1f}")
        if known is None or known % 1 or abs(np.median(found) - known) > 0.7:
            return self.edits
        return self.edits.without_value("pitch")

    def write(
        self,
        out: Path,
        controls: Controls,
        seconds: float,
        edits: editing.Edits | None = None,
        source: Path | None = None,
    ) -> None:
        limits.check_seconds(seconds)
        edited = (edits or self.edits).apply(controls, seconds=seconds)
        blocks = self.instrument.render_blocks(
            edited, seconds=seconds, seed=self.seed, sample_rate=self.sample_rate, room=self.room
        )
        if source and self.mix:
            original = read_blocks(source, sample_rate=self.sample_rate)
            blocks = effects.mix_in(blocks, original, self.mix)
        self.save(out, blocks, seconds)

    def save(self, out: Path, blocks: Iterable[np.ndarray], seconds: float) -> None:
        blocks = effects.add_reverb(blocks, self.reverb, sample_rate=self.sample_rate)
        write_blocks(out, self._with_progress(blocks, seconds), sample_rate=self.sample_rate)
        tqdm.write(f"Wrote {out} ({seconds:.2f} s at {self.sample_rate} Hz)")

    def _with_progress(self, blocks: Iterable[np.ndarray], seconds: float) -> Iterator[np.ndarray]:
        total = round(seconds * self.sample_rate)
        with progress_bar(total=total, desc="Rendering", unit_scale=True, unit="") as bar:
            for block in blocks:
                bar.update(len(block))
                yield block


def _plain_seconds(studio: _Studio) -> float:
    """How long a preset lasts: one second, or one frame where that is a whole sound."""
    frame_seconds = 1 / studio.instrument.frame_rate
    return 1.0 if "pitch" in studio.instrument.controls else frame_seconds


def render(arguments: Namespace) -> None:
    studio = _Studio(arguments)
    studio.check_outputs([arguments.out], [Path(arguments.like)] if arguments.like else [])
    controls, seconds = studio.controls_like(arguments.like) if arguments.like else ({}, 0.0)
    seconds = arguments.seconds or max(seconds, min(studio.edits.seconds, limits.MAX_SECONDS))
    seconds = seconds or (_plain_seconds(studio) if arguments.like else 1.0)
    studio.write(arguments.out, controls, seconds, studio.edits_for(controls, arguments.like))


def morph(arguments: Namespace) -> None:
    studio = _Studio(arguments)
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
    studio = _Studio(arguments)
    instrument, like = studio.instrument, arguments.like
    if "pitch" not in instrument.controls:
        able = listed(name for name in shipped() if "pitch" in load(name).controls)
        raise UserError(f"a {instrument.system} instrument has no pitch to play: {able} have")
    if like and instrument.controls.keys() <= {"pitch", "loudness"}:
        raise UserError(f"a {instrument.system} instrument has one timbre: leave out --like")
    studio.check_outputs([arguments.out], [arguments.tune, *([Path(like)] if like else [])])
    tune = read_midi(arguments.tune)
    timbre = studio.controls_like(like)[0] if like else {}
    tail_seconds = effects.REVERB_TAIL_SECONDS if studio.reverb or studio.room else 0
    seconds = playback.tune_seconds(instrument, tune) + tail_seconds
    # With --like, --set pitch= says which note that sound is; the tune keeps its own.
    if like and studio.known_pitch is not None and studio.edits_for(timbre, like) is studio.edits:
        warn(f"--set pitch was left aside, as {like} does not bear it out: --shift transposes")
    edits = studio.edits.without_value("pitch") if like else studio.edits
    blocks = playback.play_blocks(instrument, tune, like=timbre, edits=edits, seed=studio.seed)
    rate = studio.sample_rate
    blocks = instrument.finish(blocks, seconds=seconds, sample_rate=rate, room=studio.room)
    studio.save(arguments.out, blocks, seconds)


def resynth(arguments: Namespace) -> None:
    studio = _Studio(arguments)
    source, out = arguments.source, arguments.out
    jobs = _folder_jobs(source, out) if source.is_dir() else {source: out}
    studio.check_outputs(jobs.values(), jobs)
    pending: collections.deque[tuple[Path, np.ndarray, float]] = collections.deque()

    def sounds() -> Iterator[np.ndarray]:
        for path in jobs:
            try:
                audio, seconds = read_timed(path, sample_rate=studio.instrument.sample_rate)
            except UnreadableAudio as error:
                if not source.is_dir():
                    raise
                tqdm.write(f"skipped {error}", file=sys.stderr)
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
            warn(
                text if text.startswith(str(source)) else f"{path}: {text}"
            )  # Reading names its own.
        if changes:
            tqdm.write(f"Adapted {path.name}: {', '.join(changes)} (--no-adapt leaves it)")
        studio.write(jobs[path], controls, seconds, studio.edits_for(controls, path.name), path)
        return True

    encoded = studio.instrument.encode_many(sounds(), pitch=studio.known_pitch)
    replayed = iter(replay_next, False)
    written = sum(progress_bar(replayed, total=len(jobs), unit="file", disable=len(jobs) < 2))
    if not written:
        raise UserError(f"no usable sound in {source}: give a folder with audio files")


def _folder_jobs(source: Path, out: Path) -> dict[Path, Path]:
    """Each file's output: the same subfolder and stem, as WAV."""
    if out.is_file():
        raise UserError(f"{source} is a folder, so the output must be one too, and {out} is a file")
    if out.resolve().is_relative_to(source.resolve()):
        raise UserError(f"{out} lies in the input folder: choose a folder outside it")
    files, skipped = find_files(source)
    for name, reason in skipped:
        print(f"skipped {source / name}: {reason}", file=sys.stderr)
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


def _assignments(flag: str, texts: Sequence[str]) -> dict[str, np.ndarray]:
    parsed = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        try:
            numbers = [float(number) for number in value.split(",")]
        except ValueError:
            numbers = [math.nan]
        if not name or not all(abs(number) < 1e30 for number in numbers):
            raise UserError(f"{flag} {text}: write NAME=NUMBER, with a point for decimals")
        if name in parsed:
            raise UserError(f"{flag} names {name} twice: keep one")
        parsed[name] = np.array(numbers)
    return parsed
