"""The encoder-classifier, the generator, the critics and the baseline's autoencoder.

Images are [examples, frames, bands], and a blend is a weight for each class.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn import gru
from neurosynth_jax.nn.planar import Conv2d, halve_by_maximum
from neurosynth_jax.nn.temporal import Conv
from neurosynth_jax.systems.icgan.settings import Settings

_SLOPE = 0.2
_EMBEDDING = 10  # Numbers for each class.


class Encoder(nn.Module):
    """Gives the mean and the log-variance [examples, classes] of the conditioning vector."""

    settings: Settings

    @nn.compact
    def __call__(self, images: jax.Array) -> list[jax.Array]:
        x = images[..., None]
        for block in range(3):
            x = Conv2d(self.settings.encoder_width << block, (3, 3), name=f"conv{block}")(x)
            x = nn.relu(halve_by_maximum(x))  # The two commute, and this order is less work.
        x, count = x.reshape(len(x), -1), len(self.settings.classes)
        return [nn.Dense(count, name=name)(x) for name in ("mean", "log_variance")]


class Generator(nn.Module):
    """All that it takes is [frames, examples, ·]. Gives such an image, and the next state."""

    settings: Settings

    @nn.compact
    def __call__(
        self, z: jax.Array, blend: jax.Array, guides: jax.Array, state: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        settings = self.settings
        if settings.kind == "cgan":
            conditioned = [z, blend]
        else:
            gamma, beta = (nn.Dense(z.shape[2], name=name)(blend) for name in ("gamma", "beta"))
            conditioned = [gamma * z + beta]
        x = nn.Dense(settings.width, name="input")(jnp.concatenate([*conditioned, guides], axis=2))
        x, after = gru.stacked(x, state)
        return nn.Dense(settings.bands, name="output")(x), jnp.stack(after)


class Critic(nn.Module):
    """The paper's: the class is drawn as a second channel. It has no logits."""

    width: int

    @nn.compact
    def __call__(self, images: jax.Array, blend: jax.Array, _: jax.Array) -> tuple[jax.Array, None]:
        embedded = nn.Dense(_EMBEDDING * blend.shape[1], use_bias=False, name="embedding")(blend)
        drawn = nn.Dense(images[0].size, name="label")(embedded).reshape(images.shape)
        x = jnp.stack([images, drawn], axis=3)
        for layer in range(4):
            x = nn.leaky_relu(
                Conv2d(self.width << layer, (5, 3), 2, name=f"conv{layer}")(x), _SLOPE
            )
        return nn.Dense(1, name="score")(x.reshape(len(x), -1))[:, 0], None


class TemporalCritic(nn.Module):
    """A cheaper one, with the bands and the envelope as channels, which also gives logits.

    The class enters by projection (Miyato and Koyama, 2018).
    """

    width: int

    @nn.compact
    def __call__(
        self, images: jax.Array, blend: jax.Array, envelope: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        x, pooled = jnp.concatenate([images, envelope], axis=2), []
        for layer in range(3):
            x = nn.leaky_relu(Conv(self.width, 4, stride=2, name=f"conv{layer}")(x), _SLOPE)
            pooled.append(x.sum(axis=1) / x.shape[1] ** 0.5)
        features, count = jnp.concatenate(pooled, axis=1), blend.shape[1]
        scores = nn.Dense(1 + count, name="score")(features)
        score = scores[:, 0] + jnp.sum(scores[:, 1:] * blend, axis=1)
        return score, nn.Dense(count, name="logits")(features)


class FrameCoder(nn.Module):
    """Either half of Latent Timbre Synthesis (Tatar et al., 2020), frame by frame."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for layer in range(2):
            x = nn.relu(nn.Dense(self.width, name=f"hidden{layer}")(x))
        return nn.Dense(self.outputs, name="output")(x)
