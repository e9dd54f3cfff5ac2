"""Mixing channels to mono without losing the sound."""

import numpy as np

from neurosynth_jax.errors import listed

_SILENT_SHARE = 1e-5  # Of the loudest channel's power: 50 dB below it.
_CANCELLED_SHARE = 0.1  # Of the power that a mix of unrelated channels would have.
_FEWEST_SAMPLES = 100  # Fewer say nothing about a channel.


class Mixer:
    """Gives the mean of the channels, until `reconsider` finds that it lost the sound."""

    def __init__(self) -> None:
        # All are by the number of channels, which can change where files were joined.
        self._products: dict[int, np.ndarray] = {}
        self._weights: dict[int, np.ndarray] = {}

    def mix(self, block: np.ndarray) -> np.ndarray:
        """[samples, channels] to [samples]."""
        channels = block.shape[1]
        if channels in self._weights:
            return block @ self._weights[channels]
        if channels > 1 and len(block) >= _FEWEST_SAMPLES:
            centred = block - block.mean(axis=0, dtype=np.float64)  # An offset is no sound.
            self._products[channels] = self._products.get(channels, 0) + centred.T @ centred
        return block.mean(axis=1)

    def reconsider(self) -> list[str]:
        """Chooses a better mix, if what was seen calls for one, and says what is changed."""
        changes = []
        for channels, products in self._products.items():
            powers = np.diag(products)
            weights = np.where(powers < _SILENT_SHARE * powers.max(), 0.0, 1.0)
            if silent := _names(weights == 0):
                changes.append(f"{silent} silent, and left out of the mix")
            if weights @ products @ weights < _CANCELLED_SHARE * (weights @ powers):
                first_loud = np.argmax(powers > powers.max() / 4)
                weights[products[first_loud] < 0] *= -1
                changes.append(
                    f"its channels cancel, as {_names(weights < 0)} inverted: that was undone"
                )
            if (weights != 1).any():
                self._weights[channels] = (weights / abs(weights).sum()).astype(np.float32)
        return changes


def _names(chosen: np.ndarray) -> str:
    numbers = [str(index + 1) for index in np.flatnonzero(chosen)]
    if len(numbers) > 1:
        return f"channels {listed(numbers)} are"
    return f"channel {numbers[0]} is" if numbers else ""
