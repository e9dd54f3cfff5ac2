"""Playing an instrument block by block."""

import contextlib
import copy
import itertools
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.compilation import jit_with
from neurosynth_jax.dsp.arrays import check_axes
from neurosynth_jax.errors import check_seed
from neurosynth_jax.instrument.capabilities import CpuTuned, completed
from neurosynth_jax.instrument.controls import Controls, count_frames, take_frames
from neurosynth_jax.precision import in_32_bits


class Stream:
    """Gives what `render` gives, `latency` samples later, however the frames are split."""

    @in_32_bits
    def __init__(self, instrument: Any, *, seed: int, on_cpu: bool = False) -> None:
        check_seed(seed)
        self.latency = instrument.latency
        self._instrument = instrument
        self._seed = seed
        self._state = instrument.init()
        tuned = isinstance(instrument, CpuTuned) and jax.default_backend() == "cpu"
        self._options = instrument.cpu_options if tuned else ()
        self._weights = instrument.cpu_weights if tuned else instrument.weights
        if on_cpu and jax.default_backend() != "cpu":  # A step runs where its arrays are.
            cpu = jax.local_devices(backend="cpu")[0]
            self._weights, self._state = jax.device_put((self._weights, self._state), cpu)
        self._frame = 0

    def fork(self, *, seed: int | None = None) -> "Stream":
        """A stream that goes on from here by itself, perhaps with other noise."""
        other = copy.copy(self)
        other._seed = self._seed if seed is None else seed
        return other

    def process(self, controls: Mapping[str, ArrayLike] | None = None) -> np.ndarray:
        """The next audio: `hop` samples for each frame of the curves, or one frame without any."""
        curves = completed(self._instrument, {} if controls is None else controls)
        return np.asarray(self.advance(take_frames(curves, 0, count_frames(curves))))

    @in_32_bits
    def advance(self, curves: Controls) -> jax.Array:
        """Starts `process` on curves that are already complete, checked and of one length."""
        voice, first = self._instrument, np.uint32(self._frame % 2**32)  # The noise then repeats.
        self._state, audio = jit_with(self._options, seeded_step, 0, 1)(
            type(voice), voice.settings, self._weights, self._state, curves, self._seed, first
        )
        self._frame += count_frames(curves)
        return audio


def step_blocks(
    instrument: Any, curves: Controls, starts: range, seed: int
) -> Iterator[np.ndarray]:
    """The audio of complete curves, in a block from each of the frames `starts`."""
    stream = Stream(instrument, seed=seed)
    blocks = (stream.advance(take_frames(curves, start, starts.step)) for start in starts)
    # Each block is fetched once the next has been started, so that the device never waits.
    return (np.asarray(block) for block, _ in itertools.pairwise(itertools.chain(blocks, [()])))


# Keyed on the class and settings, so that new weights need no new compilation.
def seeded_step(
    kind: type,
    settings: Any,
    weights: Any,
    state: Any,
    curves: dict[str, Any],
    seed: int,
    first_frame: Any,
) -> tuple[Any, jax.Array]:
    instrument = kind(settings, weights)
    state, audio = instrument.step(
        state, curves, frame_noise(instrument, curves, seed, first_frame)
    )
    check_axes(f"the audio of {kind.__name__}.step", audio, count_frames(curves) * instrument.hop)
    return state, audio


def frame_noise(instrument: Any, curves: Any, seed: int, first_frame: Any) -> jax.Array:
    """What `step` takes beside these curves. It depends on the seed and the frame alone."""

    def noise(frame: jax.Array) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(seed), frame)
        return jax.random.uniform(key, (instrument.noise_size,), minval=-1, maxval=1)

    return jax.vmap(noise)(first_frame + jnp.arange(count_frames(curves), dtype=np.uint32))


def compile_ahead(instrument: Any) -> None:
    """Starts compiling `render`'s step on another core, while the caller finds the controls."""

    def compile_step() -> None:
        with contextlib.suppress(Exception):  # The render itself will meet any error, and say it.
            curves = take_frames(completed(instrument, {}), 0, instrument.block_frames)
            Stream(instrument, seed=0).advance(curves).block_until_ready()

    if isinstance(instrument, CpuTuned):
        threading.Thread(target=compile_step).start()
