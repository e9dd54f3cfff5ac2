"""The choice of critic, the weights of the loss's terms, and the encoder's divergence."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from neurosynth_jax.errors import UserError, check_range, unknown
from neurosynth_jax.nn import ProjectionCritic, SpectrogramCritic

CRITICS = {"planar": SpectrogramCritic, "temporal": ProjectionCritic}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Objective:
    """The `loss` section of configs/icgan.py, which explains each value."""

    critic: str
    critic_width: int
    penalty_weight: float
    divergence_weight: float
    spread: float
    reconstruction_weight: float
    class_weight: float
    blend_weight: float
    latent_weight: float = 0.0
    colour_weight: float = 0.0

    def __post_init__(self) -> None:
        if self.critic not in CRITICS:
            raise unknown("loss.critic", self.critic, CRITICS)
        check_range("loss.critic_width", self.critic_width, 1, 1024)
        check_range("loss.spread", self.spread, 0.01, 10)
        for name, value in dataclasses.asdict(self).items():
            if name.endswith("_weight"):
                check_range(f"loss.{name}", value, 0, math.inf)
        if self.classifies and self.critic != "temporal":
            raise UserError("loss.class_weight and loss.blend_weight need loss.critic=temporal")

    @property
    def classifies(self) -> bool:
        return bool(self.class_weight or self.blend_weight)


def divergence(mean: jax.Array, log_variance: jax.Array) -> jax.Array:
    """KL divergence from N(0, I), summed over the last axis: the paper's equation 3."""
    return jnp.sum(mean**2 + jnp.exp(log_variance) - 1 - log_variance, axis=-1).mean() / 2


def colour(images: jax.Array, loudness: jax.Array, power: float = 1) -> jax.Array:
    """The mean [examples, bands] of images' frames, weighted by their amplitude to `power`."""
    weights = jax.nn.softmax(loudness * (power * math.log(10) / 20), axis=1)
    return jnp.sum(images * weights[..., None], axis=1)


def distance(a: jax.Array, b: jax.Array) -> jax.Array:
    """The mean over examples of the Euclidean distance."""
    return jnp.sqrt(jnp.sum((a - b).reshape(len(a), -1) ** 2, axis=1) + 1e-6).mean()
