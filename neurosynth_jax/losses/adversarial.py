"""The losses of generative adversarial networks."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp


def hinge(real_scores: jax.Array, fake_scores: jax.Array) -> jax.Array:
    """The discriminator's loss (Lim and Ye, 2017). The generator's is minus the mean fake score."""
    return jnp.mean(jax.nn.relu(1 - real_scores)) + jnp.mean(jax.nn.relu(1 + fake_scores))


def feature_distance(real: Sequence[jax.Array], fake: Sequence[jax.Array]) -> jax.Array:
    """The mean L1 distance, averaged over a discriminator's layers (Kumar et al., 2019)."""
    return jnp.stack([jnp.mean(jnp.abs(a - b)) for a, b in zip(real, fake, strict=True)]).mean()


def gradient_penalty(
    score: Callable[[jax.Array], jax.Array], real: jax.Array, fake: jax.Array, shares: jax.Array
) -> jax.Array:
    """Of Gulrajani et al. (2017): the mean of (‖∇score‖ − 1)², `shares` of the way to `real`."""
    between = fake + shares.reshape(-1, *[1] * (real.ndim - 1)) * (real - fake)
    slopes = jax.grad(lambda x: score(x).sum())(between).reshape(len(real), -1)
    return jnp.mean((jnp.sqrt(jnp.sum(slopes**2, axis=1) + 1e-12) - 1) ** 2)
