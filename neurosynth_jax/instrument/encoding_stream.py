"""Encoding block by block, for an encoder that looks only a little ahead."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.controls import Control, Controls
from neurosynth_jax.io.audio import as_mono
from neurosynth_jax.precision import in_32_bits


class Encoder(NamedTuple):
    """`encode` as a pure function of a window of audio, which lets a browser run it."""

    function: Callable[[Any], dict[str, jax.Array]]
    frames: int  # Of the controls that it gives.
    margin: int  # The frames of audio that it takes before those, and again after them.


class EncodingStream:
    """Gives what `encode` gives, `latency` samples later, however the audio is split.

    It cannot know of a hum or an offset in advance, and so leaves in what `encode` takes out.
    """

    def __init__(
        self, encoder: Encoder, declared: Mapping[str, Control], *, hop: int, lookahead: int
    ) -> None:
        """`encoder` must need no more than `lookahead` frames of audio past a frame's centre."""
        self.latency = (lookahead - 1) * hop
        self._encoder, self._declared, self._hop = encoder, declared, hop
        self._kept = encoder.margin * hop + self.latency
        self._audio = np.zeros(self._kept, np.float32)

    @in_32_bits
    def process(self, audio: ArrayLike) -> Controls:
        """Curves with a frame for every `hop` samples of mono audio. A remainder waits."""
        function, most, margin = self._encoder
        joined = np.concatenate([self._audio, as_mono(audio)])
        frames, size = (len(joined) - self._kept) // self._hop, (most + 2 * margin) * self._hop
        parts = [
            jax.device_get(function(fit_length(joined[start * self._hop :], size)))
            for start in range(0, max(frames, 1), most)
        ]
        self._audio = joined[frames * self._hop :]
        return {
            name: control.limit(np.concatenate([part[name] for part in parts])[:frames])
            for name, control in self._declared.items()
        }
