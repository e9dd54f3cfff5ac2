"""Choosing the pad's corners: candidates, the user's numbers and recordings, and the default."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import distance

from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.io.audio import SILENT_PEAK, peak, read_audio
from neurosynth_jax.systems.sound_model.generator import TrainedGenerator
from neurosynth_jax.systems.sound_model.spectrograms import Spectrograms

Choice = int | np.ndarray  # A candidate's number, from 1, or a recording.
_LONGEST_RECORDING_SECONDS = 10


def read_choices(names: Sequence[str], *, candidates: int, sample_rate: int) -> list[Choice]:
    choices: list[Choice] = []
    for name in map(str, names):
        if name.lstrip("-").isdecimal():
            check_range("a number in corners", int(name), 1, candidates)
            choices.append(int(name))
            continue
        audio = read_audio(Path(name).expanduser(), sample_rate=sample_rate)
        if peak(audio) < SILENT_PEAK:
            raise UserError(f"the corner {name} is silent: give a steady sound")
        start = max(int(np.abs(audio).argmax()) - sample_rate, 0)
        choices.append(audio[start : start + _LONGEST_RECORDING_SECONDS * sample_rate])
    return choices


def check_count(choices: Sequence[Choice], *, pitched: bool) -> None:
    if len(choices) not in (0, 2 if pitched else 4):
        wanted = "two timbres, as y is the pitch" if pitched else "four"
        raise UserError(f"corners names {len(choices)}: give {wanted}")
    if choices and all(np.array_equal(choice, choices[0]) for choice in choices):
        raise UserError("the corners are all the same: give different ones")


class Candidates:
    """Latents to choose corners from, at the middle pitch. Up to half are anchors, if trained."""

    def __init__(
        self, generator: TrainedGenerator, spectrograms: Spectrograms, *, count: int, anchored: bool
    ) -> None:
        shape, rng = generator.shape, np.random.default_rng(2)
        self._generator, self._spectrograms = generator, spectrograms
        anchors = np.unique(spectrograms.anchors(shape.latent_size), axis=0)
        self._anchors = anchors[: 1000 * anchored]
        known = rng.permutation(self._anchors)[: count // 2]
        drawn = rng.standard_normal((count - len(known), shape.latent_size), np.float32)
        self.latents = np.concatenate([known, drawn])
        self.pitch = shape.pitches[len(shape.pitches) // 2] if shape.pitches else None
        self.generated = generator.generate(self.latents, [self.pitch] * count)

    def far_apart(self, count: int) -> list[int]:
        """The numbers of mutually distant candidates, from the half that is nearest to the data."""
        # Among all candidates, the most distant ones would be outliers.
        spectra, spectrograms = self.generated[..., 0].mean(axis=2), self._spectrograms
        real = spectrograms.steady[
            [self.pitch in (None, pitch) for pitch in spectrograms.pitches], :, 0
        ]
        unlike = distance.cdist(spectra, real).min(axis=1)
        usable = np.argsort(unlike)[: max(len(unlike) // 2, count)]
        apart = distance.cdist(spectra[usable], spectra[usable])
        chosen = [int(index) for index in np.unravel_index(apart.argmax(), apart.shape)]
        while len(chosen) < count:
            chosen.append(int(apart[chosen].min(axis=0).argmax()))
        order = [0, 1] if count == 2 else [0, 2, 3, 1]  # The farthest two lie on a diagonal.
        return [int(usable[chosen[index]]) + 1 for index in order]

    def corners(self, choices: Sequence[Choice]) -> np.ndarray:
        """Four latents, in the order of a mesh."""
        starts = np.concatenate([self.latents, self._anchors])
        latents = [
            self.latents[x - 1] if isinstance(x, int) else self._generator.invert(x, starts)
            for x in choices
        ]
        return np.stack(latents * (4 // len(latents)))
