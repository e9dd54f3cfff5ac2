"""From controls to finished audio, in constant memory."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.resampling import resample_blocks
from neurosynth_jax.errors import check_range, check_seed
from neurosynth_jax.instrument import effects, gestures
from neurosynth_jax.instrument.capabilities import Continuous, Oversampling, Vocoding, completed
from neurosynth_jax.instrument.controls import Controls, as_curves, count_frames
from neurosynth_jax.instrument.stream import step_blocks
from neurosynth_jax.io import limits
from neurosynth_jax.precision import in_32_bits


def render_blocks(
    instrument: Any,
    controls: Mapping[str, ArrayLike],
    *,
    seconds: float | None = None,
    seed: int = 0,
    sample_rate: int | None = None,
    reverb: float = 0,
    room: bool = False,
    stretch: float = 1,
    transpose: float = 0,
) -> Iterator[np.ndarray]:
    """See `Instrument.render`."""
    check_range("stretch", stretch, *limits.STRETCHES)
    check_range("transpose", transpose, *limits.TRANSPOSITIONS, "semitones")
    limits.check_seconds(1 if seconds is None else seconds)
    curves, own = plan(instrument, controls, seconds=seconds and seconds / stretch, seed=seed)
    limits.check_seconds(seconds := seconds or own * stretch)
    rate = instrument.sample_rate if sample_rate is None else sample_rate
    limits.check_sample_rate(rate)
    check_range("reverb", reverb, 0, 1)
    is_finer = rate > instrument.sample_rate and isinstance(instrument, Continuous) and not room
    if is_finer or stretch != 1 or transpose:
        check_seed(seed)
        timing = {"seconds": seconds, "sample_rate": rate, "stretch": stretch}
        blocks = instrument.sample(curves, **timing, transpose=transpose, seed=seed)
        blocks = _trim(blocks, 0, max(round(seconds * rate), 1))
    else:
        voice: Any = (
            instrument.at_rate(rate) if isinstance(instrument, Oversampling) else instrument
        )
        blocks = synthesize(voice, curves, seconds=seconds, seed=seed, frames=voice.block_frames)
        blocks = finish(voice, blocks, seconds=seconds, sample_rate=rate, room=room)
    return iter(effects.add_reverb(blocks, reverb, sample_rate=rate))


def plan(
    instrument: Any, controls: Mapping[str, ArrayLike], *, seconds: float | None, seed: int
) -> tuple[Controls, float]:
    """A curve for every control, and how long the sound lasts."""
    curves = completed(instrument, controls)
    if seconds is None and any(instrument.controls[n].is_curve(x) for n, x in controls.items()):
        seconds = count_frames(curves) / instrument.frame_rate
    seconds = gestures.default_seconds(instrument) if seconds is None else seconds
    limits.check_seconds(seconds)
    return curves | gestures.improvise(instrument, controls, seconds=seconds, seed=seed), seconds


@in_32_bits
def synthesize(
    instrument: Any, curves: Controls, *, seconds: float, seed: int, frames: int
) -> Iterator[np.ndarray]:
    """The dry sound, computed `frames` at a time, with the latency taken out."""
    check_seed(seed)
    samples, latency = math.ceil(round(seconds * instrument.sample_rate, 6)), instrument.latency
    starts = range(0, math.ceil((samples + latency) / instrument.hop), frames)
    curves = as_curves(instrument.controls, curves)
    if isinstance(instrument, Vocoding):
        return _trim(instrument.vocode(curves, starts, seed), latency, samples)
    return _trim(step_blocks(instrument, curves, starts, seed), latency, samples)


@in_32_bits
def finish(
    instrument: Any, blocks: Iterator[np.ndarray], *, seconds: float, sample_rate: int, room: bool
) -> Iterator[np.ndarray]:
    """Brings dry blocks to exactly `seconds` at `sample_rate`, through the room if asked."""
    if room:
        blocks = _trim(blocks, 0, math.ceil(seconds * instrument.sample_rate))
        blocks = effects.reverberate(
            blocks, instrument.room_response(), sample_rate=instrument.sample_rate
        )
    blocks = resample_blocks(blocks, from_rate=instrument.sample_rate, to_rate=sample_rate)
    return _trim(blocks, 0, max(round(seconds * sample_rate), 1))


def _trim(blocks: Iterable[np.ndarray], skip: int, samples: int) -> Iterator[np.ndarray]:
    """Exactly `samples` samples after the first `skip`, with zeros if the blocks fall short."""
    for block in blocks:
        kept = block[skip : skip + samples]
        skip, samples = max(skip - len(block), 0), samples - len(kept)
        yield kept
    yield np.zeros(samples, np.float32)
