"""A trained generator: from latents to images and sounds, and from a recording back to a latent."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.optim import inversion
from neurosynth_jax.systems.sound_model import events, gabor, gan, spectrograms
from neurosynth_jax.systems.sound_model.gan import Shape

_AT_ONCE = 21
_INVERSION_STEPS, _INVERSION_RATE = 150, 0.05
_MARGIN_FRAMES = 4
_EVENT_WEIGHT = 10  # Of their mismatch in an inversion, against the spectrum's.
_EVENT_DRAWS = 4


@functools.partial(jax.jit, static_argnums=0)
def _generate(shape: Shape, weights: Any, z: jax.Array, pitch: jax.Array) -> jax.Array:
    output = gan.apply(shape, "generator", weights, z, pitch, gan.LAST, 1.0)
    output = output.mean(axis=2, keepdims=True) if shape.grain else output
    return output.at[..., 0].set(jnp.clip(shape.denormalize(output[..., 0]), -gabor.RANGE - 10, 10))


def _mismatch(generated: Any, wanted: np.ndarray) -> Any:
    errors = generated[..., 0].mean(axis=2) - wanted[None]
    return (spectrograms.emphasis(wanted)[None] * errors**2).mean(axis=1)


@functools.partial(jax.jit, static_argnums=0)
def invert_spectrum(
    shape: Shape, weights: Any, z: Any, pitch: Any, wanted: Any, event_problem: Any = None
) -> jax.Array:
    """Optimises `z` [size] so that its mean spectrum approaches `wanted` [bins].

    With `event_problem`, so do its events the recording's.
    """

    def loss(z: jax.Array, wanted: Any) -> jax.Array:
        error = _mismatch(_generate(shape, weights, z[None], pitch), wanted)[0]
        if event_problem is None:
            return error
        event_weights, noise, grain, levels, directions = event_problem
        gains = events.generate(shape.event_width, event_weights, z[None], noise)
        return error + _EVENT_WEIGHT * events.mismatch(gains + grain, levels, directions).mean()

    optimizer = inversion.cosine_adam(_INVERSION_RATE, _INVERSION_STEPS)
    return inversion.invert_one(
        lambda z: z, wanted, z, optimizer=optimizer, steps=_INVERSION_STEPS, loss=loss
    )


@dataclasses.dataclass(frozen=True, eq=False)
class TrainedGenerator:
    shape: Shape
    weights: Any
    event_weights: Any = None

    def generate(self, latents: np.ndarray, pitches: Sequence[int | None]) -> np.ndarray:
        """[count, bins, frames, channels]: the image; with `grain`, one frame and its noisiness."""
        given = latents.astype(np.float32), self.shape.one_hot(pitches)
        z, pitch = (np.pad(x, ((0, -len(x) % _AT_ONCE), (0, 0))) for x in given)
        parts = [
            _generate(self.shape, self.weights, z[at : at + _AT_ONCE], pitch[at : at + _AT_ONCE])
            for at in range(0, len(z), _AT_ONCE)
        ]
        return np.concatenate(parts)[: len(latents)]

    def sound(
        self, generated: np.ndarray, latent: np.ndarray, *, samples: int, rms: float, seed: int
    ) -> np.ndarray:
        """One of `generate`'s results as audio, by PGHI. A short image is extended by mirroring."""
        frames = -(-samples // gabor.HOP) + 2 * _MARGIN_FRAMES
        image = np.pad(generated[..., 0], ((0, 0), (0, frames)), "symmetric")[:, :frames]
        if self.shape.grain:
            grain = gan.noise_image(frames, np.random.default_rng(seed))
            image = image + generated[..., 1].clip(0, 1) * grain
        if self.event_weights is not None:
            noise = events.draw_noise(1, frames, np.random.default_rng([seed, 1]))
            noise = np.minimum(noise, events.RAREST)
            z = latent[None].astype(np.float32)
            gains = events.generate(self.shape.event_width, self.event_weights, z, noise)
            image = image + events.to_image(np.asarray(gains)[0])
        audio = gabor.from_image(image.T, 1)[_MARGIN_FRAMES * gabor.HOP :][:samples]
        return audio * np.float32(rms / (audio.std() + 1e-20))

    def invert(self, audio: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The latent that best matches a recording's spectrum, starting from one of `starts`."""
        image = spectrograms.image_of(audio)
        wanted = spectrograms.steady_spectrum(image)[:, 0]
        pitches: list[Any] = list(self.shape.pitches) or [None]

        def errors(latents: np.ndarray, pitch: int | None) -> np.ndarray:
            return _mismatch(self.generate(latents, [pitch] * len(latents)), wanted)

        pitch = min(pitches, key=lambda pitch: errors(starts[:_AT_ONCE], pitch).min())
        z = starts[errors(starts, pitch).argmin()].astype(np.float32)
        given = self.shape.one_hot([pitch])
        event_problem = None if self.event_weights is None else self._event_problem(image)
        return np.asarray(
            invert_spectrum(self.shape, self.weights, z, given, wanted, event_problem)
        )

    def _event_problem(self, image: np.ndarray) -> tuple[Any, ...]:
        rng, draws = np.random.default_rng(0), _EVENT_DRAWS
        grain, levels = (
            np.stack([events.crop(x, rng) for _ in range(draws)])
            for x in (events.grain_levels(draws * events.FRAMES), events.levels_of(image))
        )
        noise, directions = (
            events.draw_noise(draws, events.FRAMES, rng),
            events.draw_directions(8, rng),
        )
        return self.event_weights, noise, grain, levels, directions
