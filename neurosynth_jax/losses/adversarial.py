"""The losses of generative adversarial networks."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp


def hinge(real_scores: jax.Array, fake_scores: jax.Array) -> jax.Array:
    """The discriminator's loss (Lim and Ye, 2017). The generator's is minus the mean fake score."""
    return jnp.mean(jax.nn.relu(1 - real_scores)) + jnp.mean(jax.nn.relu(1 + fake_scores))


def feature_distance(real: Sequence[jax.Array], fake: Sequence[jax.Array]) -> jax.Array:
    """The mean L1 distance, averaged over a discriminator's layers (Kumar et al., 2019)."""
    return jnp.stack([jnp.mean(jnp.abs(a - b)) for a, b in zip(real, fake, strict=True)]).mean()
