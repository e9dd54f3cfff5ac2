"""MIDI on any instrument that has `pitch`. Each note is a voice of its own."""

import collections
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.blocks import BlockReader
from neurosynth_jax.dsp.resampling import join_blocks
from neurosynth_jax.errors import check_seed
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Articulated, articulation_of
from neurosynth_jax.instrument.controls import Controls, as_curves, in_pieces
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.rendering import synthesize
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.instrument.voice import Voice
from neurosynth_jax.io.midi import Tune, read_midi

_SHORT_BLOCK_SECONDS = 0.25


def play(
    instrument: Instrument,
    tune: PathLike,
    *,
    like: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    legato: bool = False,
    plain: bool = False,
    mpe: bool = False,
) -> np.ndarray:
    """A MIDI file as float32 [samples] at the instrument's rate, as `neurosynth play` makes it.

    Args:
        instrument: One with a `pitch` control.
        tune: The file's path.
        like: The controls that MIDI does not drive, such as `encode` or a preset gives.
        seed: Chooses the noise.
        legato: Joins the notes of a solo line by glides.
        plain: Leaves out the attack, the release and the vibrato of the instrument's recordings.
        mpe: Takes all channels as one zone of MIDI Polyphonic Expression, declared or not.
    """
    if "pitch" not in instrument.controls:
        raise unable(instrument.system, "play")
    check_seed(seed)
    curves = as_curves(instrument.controls, like or {})
    timbre = {name: np.asarray(value) for name, value in (like or {}).items() if name in curves}
    edits = Edits(instrument, {}, {}, {})
    notes = read_midi(Path(tune), mpe=mpe)
    notes = notes.legato() if legato else notes
    return join_blocks(
        play_blocks(instrument, notes, like=timbre, edits=edits, seed=seed, plain=plain)
    )


def tune_seconds(instrument: Instrument, tune: Tune, *, plain: bool = False) -> float:
    return tune.seconds + articulation_of(instrument, plain=plain).release_seconds


def play_blocks(
    instrument: Instrument,
    tune: Tune,
    *,
    like: Controls,
    edits: Edits,
    seed: int,
    plain: bool = False,
) -> Iterator[np.ndarray]:
    """The tune at the instrument's rate, as consecutive blocks, in constant memory.

    `like` gives the controls that MIDI does not. The curves of `edits` run in the tune's time.
    """
    rate, articulation = instrument.sample_rate, articulation_of(instrument, plain=plain)
    tune_length = tune_seconds(instrument, tune, plain=plain)
    tune = tune.as_lines() if isinstance(instrument, Articulated) else tune
    waiting = collections.deque(enumerate(tune.notes))
    voices: list[BlockReader] = []
    total = math.ceil(tune_length * rate)
    size = round(_SHORT_BLOCK_SECONDS * rate)  # Every voice that sounds holds as much.
    for start in range(0, total, size):
        samples = min(size, total - start)
        mixed = np.zeros(samples, np.float32)
        while waiting and (first := round(waiting[0][1].start_seconds * rate)) < start + samples:
            number, note = waiting.popleft()
            voice = Voice(instrument, tune, note, like, edits, articulation)
            blocks = _note_blocks(voice, (seed + number) % 2**31)
            voices.append(BlockReader(blocks, delay=first - start))
        for reader in voices:
            mixed += reader.read(samples)
        voices = [reader for reader in voices if not reader.ended]
        yield mixed


def _note_blocks(voice: Voice, seed: int) -> Iterator[np.ndarray]:
    instrument, seconds = voice.instrument, voice.seconds
    curves = in_pieces(instrument.controls, voice.curves, instrument.frames_in(seconds))
    short = max(round(_SHORT_BLOCK_SECONDS * instrument.frame_rate), 1)
    at_once = short if instrument.latency < short * instrument.hop else instrument.block_frames
    done = 0
    for block in synthesize(instrument, curves, seconds=seconds, seed=seed, frames=at_once):
        yield voice.shaped(block, done)
        done += len(block)
