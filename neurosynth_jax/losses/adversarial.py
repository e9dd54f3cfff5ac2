"""The losses of generative adversarial networks."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_float32, as_signal
from neurosynth_jax.errors import UserError


def hinge_discriminator(real_scores: jax.Array, fake_scores: jax.Array) -> jax.Array:
    """mean(max(1 − real, 0)) + mean(max(1 + fake, 0)), for scores of any shape (Lim and Ye, 2017).

    >>> float(losses.hinge_discriminator(jnp.array([2.0, 0.0]), jnp.array([-1.0])))
    0.5
    """
    real_scores, fake_scores = as_float32(real_scores), as_float32(fake_scores)
    return jnp.mean(jax.nn.relu(1 - real_scores)) + jnp.mean(jax.nn.relu(1 + fake_scores))


def hinge_generator(fake_scores: jax.Array) -> jax.Array:
    """Minus the mean score, the partner of `hinge_discriminator` (Lim and Ye, 2017).

    >>> float(losses.hinge_generator(jnp.array([2.0, 0.0])))
    -1.0
    """
    return -jnp.mean(as_float32(fake_scores))


def feature_matching(real: Sequence[jax.Array], fake: Sequence[jax.Array]) -> jax.Array:
    """The mean L1 distance, averaged over a discriminator's layers (Kumar et al., 2019).

    Args:
        real, fake: Each layer's output for a recording and for its reconstruction.

    >>> float(losses.feature_matching([jnp.ones(4), jnp.ones(2)], [jnp.zeros(4), jnp.ones(2)]))
    0.5
    """
    if not len(real) == len(fake) > 0:
        raise UserError(
            f"real and fake have {len(real)} and {len(fake)} layers: give the same ones"
        )
    errors = (
        as_signal("a layer of real", a) - as_signal("a layer of fake", b, *a.shape)
        for a, b in zip(real, fake, strict=True)
    )
    return jnp.stack([jnp.mean(jnp.abs(error)) for error in errors]).mean()


def gradient_penalty(
    score: Callable[[jax.Array], jax.Array], real: jax.Array, fake: jax.Array, share: jax.Array
) -> jax.Array:
    """(‖∇score‖ − 1)² at a point between `fake` and `real` (Gulrajani et al., 2017).

    Args:
        score: The critic, as a function of what `real` and `fake` hold.
        real, fake: One example each, of one shape; or two batches.
        share: How far the point lies towards `real`, from 0 to 1. A scalar for one example. For
            batches it is [examples], and the result is their mean.

    >>> float(losses.gradient_penalty(jnp.sum, jnp.ones(9), jnp.zeros(9), 0.5))
    4.0
    """
    real, fake = as_signal("real", real), as_signal("fake", fake, *real.shape)
    share = jnp.asarray(share, jnp.float32)
    between = fake + share.reshape(-1, *[1] * (real.ndim - 1)) * (real - fake)
    slopes = jax.grad(lambda x: score(x).sum())(between).reshape(share.size, -1)
    return jnp.mean((jnp.sqrt(jnp.sum(slopes**2, axis=1) + 1e-12) - 1) ** 2)
