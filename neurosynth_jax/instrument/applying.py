"""An instrument as one pure function of its controls and weights."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.errors import UserError, check_seed
from neurosynth_jax.instrument import rendering
from neurosynth_jax.instrument.controls import take_frames
from neurosynth_jax.instrument.stream import seeded_step
from neurosynth_jax.precision import in_32_bits

_MOST_BLOCKS_KEPT = 4  # Of more, a gradient computes each again, so that its memory stays flat.


@in_32_bits
def apply(
    instrument: Any,
    controls: Mapping[str, ArrayLike],
    seconds: float | None,
    seed: Any,
    weights: Any,
) -> jax.Array:
    """See `Instrument.apply`."""
    if isinstance(seconds, jax.core.Tracer):
        raise UserError("seconds sets the audio's shape, so it cannot be traced: give a number")
    if not isinstance(seed, jax.core.Tracer):
        check_seed(seed)
    curves, seconds = rendering.plan(instrument, controls, seconds=seconds, seed=seed)
    shapes = [jax.tree.map(np.shape, x) for x in (instrument.weights, weights)]
    if weights is not None and shapes[0] != shapes[1]:
        raise UserError("weights has other names or shapes than the instrument's: start from those")
    samples = max(round(seconds * instrument.sample_rate), 1)
    frames = math.ceil((samples + instrument.latency) / instrument.hop)
    count = math.ceil(frames / instrument.block_frames)
    # The sound of one that does not stream may depend on its blocks.
    size = math.ceil(frames / count) if instrument.streams else instrument.block_frames
    blocks = {
        name: jnp.reshape(curve, (count, size, *curve.shape[1:]))
        for name, curve in take_frames(curves, 0, count * size).items()
    }
    weights = instrument.weights if weights is None else jax.tree.map(jnp.asarray, weights)
    voice = dataclasses.replace(instrument, weights=weights)

    def step(state: Any, block: Any) -> tuple[Any, jax.Array]:
        return seeded_step(type(voice), voice.settings, weights, state, block[0], seed, block[1])

    firsts = size * np.arange(count, dtype=np.uint32)
    step_once = jax.checkpoint(step) if count > _MOST_BLOCKS_KEPT else step
    audio = jax.lax.scan(step_once, voice.init(), (blocks, firsts))[1]
    return audio.ravel()[instrument.latency :][:samples]
