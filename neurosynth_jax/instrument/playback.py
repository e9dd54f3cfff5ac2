"""MIDI on any instrument that has `pitch`. Each note is a voice of its own."""

import collections
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.blocks import BlockReader
from neurosynth_jax.dsp.loudness import SILENCE_DB, gain_to_db
from neurosynth_jax.dsp.resampling import join_blocks
from neurosynth_jax.errors import check_seed
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls, as_curves
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.rendering import synthesize
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io.midi import Note, Tune, read_midi

ATTACK_SECONDS = 0.02
PLAIN_VELOCITY = 90  # It sounds at the default loudness; amplitude is in proportion to velocity.
_SHORT_BLOCK_SECONDS = 0.25


def play(
    instrument: Instrument,
    tune: PathLike,
    *,
    like: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
) -> np.ndarray:
    """A MIDI file as float32 [samples] at the instrument's rate, as `neurosynth play` makes it.

    Args:
        instrument: One with a `pitch` control.
        tune: The file's path.
        like: The controls that MIDI does not drive, such as `encode` or a preset gives.
        seed: Chooses the noise.
    """
    if "pitch" not in instrument.controls:
        raise unable(instrument.system, "play")
    check_seed(seed)
    curves = as_curves(instrument.controls, like or {})
    timbre = {name: np.asarray(value) for name, value in (like or {}).items() if name in curves}
    edits = Edits(instrument, {}, {}, {})
    return join_blocks(
        play_blocks(instrument, read_midi(Path(tune)), like=timbre, edits=edits, seed=seed)
    )


def tune_seconds(instrument: Instrument, tune: Tune) -> float:
    return tune.seconds + instrument.release_seconds


def play_blocks(
    instrument: Instrument, tune: Tune, *, like: Controls, edits: Edits, seed: int
) -> Iterator[np.ndarray]:
    """The tune at the instrument's rate, as consecutive blocks, in constant memory.

    `like` gives the controls that MIDI does not. The curves of `edits` run in the tune's time.
    """
    rate = instrument.sample_rate
    waiting = collections.deque(enumerate(tune.notes))
    voices: list[BlockReader] = []
    total = math.ceil(tune_seconds(instrument, tune) * rate)
    for start in range(0, total, rate):
        samples = min(rate, total - start)
        mixed = np.zeros(samples, np.float32)
        while waiting and (first := round(waiting[0][1].start_seconds * rate)) < start + samples:
            number, note = waiting.popleft()
            blocks = _note_blocks(instrument, tune, note, like, edits, (seed + number) % 2**31)
            voices.append(BlockReader(blocks, delay=first - start))
        for voice in voices:
            mixed += voice.read(samples)
        voices = [voice for voice in voices if not voice.ended]
        yield mixed


def _envelope(seconds: np.ndarray, held_seconds: float, release_seconds: float) -> np.ndarray:
    rise = np.clip(np.minimum(seconds, held_seconds) / ATTACK_SECONDS, 0, 1)
    return rise * np.clip(1 - (seconds - held_seconds) / release_seconds, 0, 1) ** 2


def _note_blocks(
    instrument: Instrument, tune: Tune, note: Note, like: Controls, edits: Edits, seed: int
) -> Iterator[np.ndarray]:
    declared, release = instrument.controls, instrument.release_seconds
    held = note.end_seconds - note.start_seconds
    frames = instrument.frames_in(held + release)
    seconds = np.arange(frames) / instrument.frame_rate
    given = {name: value for name, value in like.items() if not declared[name].timing}
    given["pitch"] = tune.pitch(note, note.start_seconds + seconds)
    if "gate" in declared:
        given["gate"] = (seconds < held).astype(np.float32)
    if "velocity" in declared:
        given["velocity"] = np.array(note.velocity)
    curves = edits.apply(given, seconds=held + release, start_seconds=note.start_seconds)

    def gain(seconds: np.ndarray) -> np.ndarray:
        """What the instrument's own controls leave to do."""
        touch = 1 if "velocity" in declared else note.velocity / PLAIN_VELOCITY
        shape = np.ones_like(seconds) if "gate" in declared else _envelope(seconds, held, release)
        return (touch * shape * tune.gain(note, note.start_seconds + seconds)).astype(np.float32)

    if "loudness" in declared:
        loudness = curves["loudness"] + gain_to_db(gain(seconds))
        curves["loudness"] = np.clip(loudness, SILENCE_DB, declared["loudness"].maximum)
    short = max(round(_SHORT_BLOCK_SECONDS * instrument.frame_rate), 1)
    at_once = short if instrument.latency < short * instrument.hop else instrument.block_frames
    done = 0
    for block in synthesize(instrument, curves, seconds=held + release, seed=seed, frames=at_once):
        times = np.arange(done, done := done + len(block)) / instrument.sample_rate
        yield block if "loudness" in declared else block * gain(times)
