"""The training examples: random crops of sounds of any length."""

from collections.abc import Sequence

import numpy as np

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.io.audio import peak
from neurosynth_jax.systems.framed.settings import SPAN

_SPEED_PERCENTS = 80, 90, 100, 100, 100, 110, 125
_PEAKS_DB = -30, 0  # The range of a whole sound's peak.
_QUIET_PEAK = 3e-3  # Of a crop that has little to teach, against its sound's.
_TRIES = 4


def hold_out(sounds: Sounds, share: float) -> list[int]:
    """The rows of that share of the sources, which are instruments or else whole recordings."""
    sources = sounds.with_copies_joined(
        [clip.name if clip.pitch is None else clip.player or clip.name for clip in sounds.clips]
    )
    names = np.random.default_rng(0).permutation(sorted(set(sources)))
    held = set(names[: min(int(np.ceil(share * len(names))), len(names) // 2)])
    return [row for row, source in enumerate(sources) if source in held]


class Crops:
    """Every label is as likely as another. Within one, a sound counts by the root of its length."""

    def __init__(self, sounds: Sounds, rows: Sequence[int]) -> None:
        self._audio, self._rows = sounds.audio, rows
        self._peaks = {row: peak(sounds.audio[row]) for row in rows}
        weights = np.sqrt([len(sounds.audio[row]) for row in rows])
        labels = np.unique([sounds.clips[row].label or "" for row in rows], return_inverse=True)[1]
        weights /= np.bincount(labels, weights)[labels]
        self._bounds = np.cumsum(weights / weights.sum())[:-1]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """float32 [SPAN], at a random speed and level."""
        row = self._rows[int(np.searchsorted(self._bounds, rng.random()))]
        sound, percent = self._audio[row], int(rng.choice(_SPEED_PERCENTS))
        length = SPAN * percent // 100 + 1
        for _ in range(_TRIES):
            # Starts that fall before the sound count as its start, so attacks are seen often.
            start = max(int(rng.integers(-length // 2, max(len(sound) - length, 0) + 1)), 0)
            crop = sound[start : start + length] / self._peaks[row]
            if peak(crop) > _QUIET_PEAK:
                break
        crop = fit_length(resample(crop, from_rate=percent, to_rate=100), SPAN)
        return crop * np.float32(10 ** (rng.uniform(*_PEAKS_DB) / 20))
