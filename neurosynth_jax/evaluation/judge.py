"""A classifier of sounds that shares nothing with the generators that it judges."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import flax.linen as nn
import jax
import numpy as np
from scipy import special

from neurosynth_jax.dsp.fourier import hann, magnitude_blocks
from neurosynth_jax.dsp.mel import mel_filters
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import UserError
from neurosynth_jax.evaluation.resnet import ResNet
from neurosynth_jax.instrument import model_file
from neurosynth_jax.nn.initializers import Linear, shapes_of

FILE_NAME = "judge.safetensors"
SAMPLE_RATE = 16_000
FRAMES, BANDS = 96, 64  # The size of a picture: the classifier's log-mel input.
KINDS = {"resnet18": ResNet(), "small": ResNet((16, 32, 64), 1)}
_WINDOW, _HOP = 512, 160  # As PANNs, the judge of the ICGAN paper: 32 and 10 ms.
_RANGE_DB = 70
_SOUNDING_RANGE_DB = 30
_AT_ONCE = 16


def at_its_rate(sounds: Sequence[np.ndarray], sample_rate: int) -> list[np.ndarray]:
    """Resamples the sounds to the judge's `SAMPLE_RATE`."""
    return [resample(x, from_rate=sample_rate, to_rate=SAMPLE_RATE) for x in sounds]


def levels_db(audio: np.ndarray) -> np.ndarray:
    """The mel spectrogram [frames, BANDS] of audio at `SAMPLE_RATE`."""
    filters = mel_filters(bands=BANDS, size=_WINDOW, sample_rate=SAMPLE_RATE)
    blocks = magnitude_blocks(audio, window=hann(_WINDOW), hop=_HOP, reflect=False)
    power = np.concatenate([np.float32(block) ** 2 @ filters for block in blocks])
    return 10 * np.log10(power + 1e-20)


def band_spectrum(audio: np.ndarray) -> np.ndarray:
    """The mean power [BANDS] in dB over its mean, which leaves the level out."""
    levels = 10 * np.log10(np.mean(10 ** (levels_db(audio) / 10), axis=0))
    return levels - levels.mean()


def picture(levels: np.ndarray) -> np.ndarray:
    """Up to FRAMES frames of dB as a picture [FRAMES, BANDS], normalised to their peak."""
    below = np.maximum(levels - levels.max(), -_RANGE_DB)
    below = np.pad(below, ((0, FRAMES - len(below)), (0, 0)), constant_values=-_RANGE_DB)
    return (4 * below / _RANGE_DB + 2).astype(np.float32)


def _pictures(audio: np.ndarray) -> list[np.ndarray]:
    """A picture for each non-silent stretch of FRAMES frames. A short remainder is dropped."""
    levels = levels_db(audio)
    parts = [levels[i : i + FRAMES] for i in range(0, max(len(levels) - FRAMES // 2, 1), FRAMES)]
    loudest = max(part.max() for part in parts)
    return [picture(part) for part in parts if part.max() >= loudest - _SOUNDING_RANGE_DB]


class Network(nn.Module):
    """Maps pictures to their features and their logits."""

    kind: str
    classes: int

    @nn.compact
    def __call__(self, pictures: jax.Array, learning: bool = False) -> tuple[jax.Array, jax.Array]:
        features = KINDS[self.kind].copy(name="body")(pictures[..., None], learning)
        return features, Linear(self.classes, name="head")(features)

    def initial_variables(self, key: jax.Array) -> Any:
        return self.init(key, np.zeros((1, FRAMES, BANDS)))


@functools.partial(jax.jit, static_argnums=0)
def _apply(network: Network, variables: Any, pictures: np.ndarray) -> Any:
    return network.apply(variables, pictures)


@dataclasses.dataclass(frozen=True, eq=False)
class Judge:
    """A trained classifier of mono sounds at `SAMPLE_RATE`, of any length."""

    kind: str
    classes: tuple[str, ...]
    variables: Any

    sample_rate = SAMPLE_RATE

    @property
    def name(self) -> str:
        return f"the {self.kind} judge"

    def _outputs(self, sounds: Sequence[np.ndarray], output: int) -> list[np.ndarray]:
        per_sound = [_pictures(audio) for audio in sounds]
        pictures = np.concatenate(per_sound)
        padded = np.pad(pictures, ((0, -len(pictures) % _AT_ONCE), (0, 0), (0, 0)))
        network, variables = Network(self.kind, len(self.classes)), jax.device_put(self.variables)
        batches = padded.reshape(-1, _AT_ONCE, FRAMES, BANDS)
        outputs = np.concatenate([_apply(network, variables, batch)[output] for batch in batches])
        return np.split(outputs, np.cumsum([len(one) for one in per_sound]))[:-1]

    def embed(self, sounds: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each sound, features [pictures, width]: a row for about each non-silent second."""
        return self._outputs(sounds, 0)

    def logits(self, sounds: Sequence[np.ndarray]) -> np.ndarray:
        """[sounds, classes]: the mean over each sound's pictures."""
        return np.stack([rows.mean(axis=0) for rows in self._outputs(sounds, 1)])

    def probabilities(self, sounds: Sequence[np.ndarray]) -> np.ndarray:
        return special.softmax(self.logits(sounds), axis=1)

    def accuracy(self, sounds: Sequence[np.ndarray], labels: Sequence[str]) -> float:
        predicted = self.probabilities(sounds).argmax(axis=1)
        return float(np.mean(predicted == [self.classes.index(label) for label in labels]))

    def save(self, path: Path) -> None:
        settings = {"kind": self.kind, "classes": self.classes}
        model_file.write(path, model_file.Contents(model_file.JUDGE, settings, {}, self.variables))

    @classmethod
    def load(cls, path: Path) -> Self:
        contents = model_file.read(path)
        if contents.system != model_file.JUDGE:
            raise UserError(f"{path} is an instrument: give a run's {FILE_NAME}")
        try:
            kind, classes = contents.settings["kind"], tuple(contents.settings["classes"])
            expected = shapes_of(Network(kind, len(classes)).initial_variables)
        except (LookupError, TypeError, ValueError) as error:
            raise model_file.damaged(path, error) from None
        model_file.check_weights(path, contents.weights, expected)
        return cls(kind, classes, contents.weights)
