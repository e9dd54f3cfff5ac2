"""The recordings as the GAN learns them: images of their steady parts."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.sound_model import gabor

_SOUNDING_SHARE = 0.1  # A start or end below this share of the usual level is trimmed.
_EDGE_SHARE = 0.12  # Then this share is cut from each end: the attack and the release.
_SHORTEST = 16 * gabor.HOP
_NOISE_DEVIATION = 2.785  # The deviation of one bin in noise's image: 10/ln 10 · π/√24.


def steady_part(audio: np.ndarray) -> np.ndarray:
    # By a high percentile of the RMS, not the peak, so that one pop does not make the rest silence.
    levels = np.sqrt(ndimage.uniform_filter1d(audio.astype(float) ** 2, _SHORTEST // 4).clip(0))
    sounding = np.flatnonzero(levels >= _SOUNDING_SHARE * np.percentile(levels[levels > 0], 80))
    edge = int(_EDGE_SHARE * (sounding[-1] - sounding[0]))
    part = audio[sounding[0] + edge : sounding[-1] + 1 - edge]
    return np.pad(part, (0, max(_SHORTEST - len(part), 0)), mode="reflect")


def image_of(audio: np.ndarray) -> np.ndarray:
    """The image [bins, frames] of the audio's steady part, without frames that wrap around."""
    return gabor.to_image(steady_part(audio))[0][3:-3].T


def loud_frames(image: np.ndarray) -> np.ndarray:
    peaks = image.max(axis=0)
    return peaks >= np.median(peaks)


def steady_spectrum(image: np.ndarray) -> np.ndarray:
    """[bins, 2]: the mean of the louder frames, with its peak at 0; and how noisy each bin is."""
    loud = loud_frames(image)
    changes = np.diff(image, axis=1)[:, loud[1:] | loud[:-1]]
    mean = image[:, loud].mean(axis=1)
    noisy = np.minimum(changes.std(axis=1) / _NOISE_DEVIATION, 1)
    return np.stack([np.maximum(mean - mean.max(), -gabor.RANGE), noisy], axis=1)


def emphasis(spectrum: Any) -> Any:
    """How much each bin of a steady spectrum counts in a comparison: its peaks most."""
    return 1 + 4 * (1 + spectrum / 30).clip(0, 1)


class Spectrograms:
    def __init__(
        self, clips: Sequence[Clip], sounds: Sequence[np.ndarray], *, pitched: bool
    ) -> None:
        shown = progress_bar(sounds, desc="Analysing", unit="sound")
        self._images = [image_of(audio).astype(np.float16) for audio in shown]
        self.steady = np.stack([steady_spectrum(x) for x in self.images()])
        self.pitches = [clip.pitch for clip in clips]
        self.rms = float(np.median([steady_part(audio).std() for audio in sounds]))
        # When pitch is a separate input, all notes of an instrument share one anchor.
        owners = [(clip.player or "") if pitched else str(n) for n, clip in enumerate(clips)]
        self._owners = np.unique(owners, return_inverse=True)[1]

    def images(self) -> Iterator[np.ndarray]:
        return (image.astype(np.float32) for image in self._images)

    def choose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(len(self._images), size=count)

    def crop(self, row: int, frames: int, rng: np.random.Generator) -> np.ndarray:
        image = self._images[row]
        if image.shape[1] < frames:
            image = np.pad(image, ((0, 0), (0, frames)), "reflect")
        crop = image[:, rng.integers(image.shape[1] - frames + 1) :][:, :frames].astype(np.float32)
        return np.maximum(crop - crop.max(), -gabor.RANGE)

    def anchors(self, size: int) -> np.ndarray:
        """The anchor loss's fixed random latent for each sound, [sounds, size]."""
        return _latents(len(self._images), size)[self._owners]


@functools.lru_cache(maxsize=2)
def _latents(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((count, size), np.float32)
