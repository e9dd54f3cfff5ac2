"""Audio that arrives as consecutive blocks, read in blocks of another size."""

from collections.abc import Iterable

import numpy as np

from neurosynth_jax.dsp.resampling import fit_length


class BlockReader:
    """Gives `delay` zeros, then the audio, then zeros for ever."""

    def __init__(self, blocks: Iterable[np.ndarray], *, delay: int = 0) -> None:
        self._blocks, self._waiting = iter(blocks), np.zeros(delay, np.float32)
        self.ended = False

    def take(self, samples: int) -> np.ndarray:
        """The next samples; fewer at the end."""
        while len(self._waiting) < samples and not self.ended:
            block = next(self._blocks, None)
            self.ended = block is None
            if block is not None:
                self._waiting = np.concatenate([self._waiting, block])
        audio, self._waiting = self._waiting[:samples], self._waiting[samples:]
        return audio

    def read(self, samples: int) -> np.ndarray:
        return fit_length(self.take(samples), samples)
