"""A prior over the latent: each frame is Gaussian, given the last frame and the attributes."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn.initializers import Linear
from neurosynth_jax.systems.fader_rave.settings import Settings

_LEAST_DEVIATION = 0.01


class Prior(nn.Module):
    """An MLP with tanh layers, which keep autoregressive samples bounded."""

    settings: Settings

    @nn.compact
    def __call__(self, *given: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the deviation, from the last latent and the last and present attributes."""
        x = jnp.concatenate(given, axis=-1)
        for _ in range(2):
            x = jnp.tanh(Linear(self.settings.prior_channels)(x))
        mean, scale = jnp.split(Linear(2 * self.settings.latent_size)(x), 2, axis=-1)
        return mean, 3 * jax.nn.sigmoid(scale - 1) + _LEAST_DEVIATION


def negative_log_likelihood(
    settings: Settings, params: Any, latent: jax.Array, inputs: jax.Array
) -> jax.Array:
    """The mean negative log-likelihood of [examples, frames, latent], up to a constant."""
    last = (jnp.pad(x, ((0, 0), (1, 0), (0, 0)))[:, :-1] for x in (latent, inputs))
    prediction: Any = Prior(settings).apply({"params": params}, *last, inputs)
    mean, deviation = prediction
    return jnp.mean(0.5 * ((latent - mean) / deviation) ** 2 + jnp.log(deviation))


def first_state(settings: Settings) -> tuple[jax.Array, jax.Array]:
    return jnp.zeros(settings.latent_size), jnp.zeros(len(settings.attributes))


def fill_in(
    settings: Settings, params: Any, state: Any, latent: jax.Array, inputs: jax.Array, noise: Any
) -> tuple[Any, jax.Array]:
    """Samples the prior wherever `latent` [frames, latent] is 0, from `noise` in [−1, 1)."""

    def draw(last: Any, frame: Any) -> tuple[Any, jax.Array]:
        given, now, uniform = frame
        mean, deviation = Prior(settings).apply({"params": params}, *last, now)
        chosen = jnp.where(given == 0, mean + deviation * uniform * 3**0.5, 0) + given
        return (chosen, now), chosen

    return jax.lax.scan(draw, state, (latent, inputs, noise))
