"""Discriminators and critics. Each takes one example, or a batch with a leading axis."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_float32, as_signal
from neurosynth_jax.errors import check_count
from neurosynth_jax.nn.batching import also_unbatched
from neurosynth_jax.nn.initializers import Linear, normal
from neurosynth_jax.nn.planar import Conv2d
from neurosynth_jax.nn.temporal import Conv, leaky

_EMBEDDING = 10  # Numbers for each class.


class MultiScaleDiscriminator(nn.Module):
    """MelGAN's discriminator (Kumar et al., 2019), at the audio's rate, half that, and so on.

    It takes [samples]. For each rate it gives a list of every layer's output
    [steps, channels], for `losses.feature_matching`. The last of each list is the score.

    Attributes:
        width: Channels of the first layer, a power of two.
        scales: How many rates.

    >>> discriminator, audio = nn.MultiScaleDiscriminator(width=1, scales=2), jnp.zeros(1024)
    >>> outputs = discriminator.apply(discriminator.init(jax.random.key(0), audio), audio)
    >>> [layers[-1].shape for layers in outputs]
    [(4, 1), (2, 1)]
    """

    width: int = 16
    scales: int = 3

    @nn.compact
    @also_unbatched(rank=1)
    def __call__(self, audio: jax.Array) -> list[list[jax.Array]]:
        check_count("scales", self.scales)
        audio, scales = as_signal("audio", audio), []
        for _ in range(self.scales):
            maps = [Conv(self.width, 15)(audio[..., None])]
            for _ in range(4):
                x = leaky(maps[-1])
                features = min(4 * x.shape[2], 64 * self.width)
                maps.append(Conv(features, 41, 4, groups=max(x.shape[2] // 4, 1))(x))
            maps.append(Conv(64 * self.width, 5)(leaky(maps[-1])))
            scales.append([*maps, Conv(1, 1)(leaky(maps[-1]))])
            audio = jnp.pad(audio, ((0, 0), (0, audio.shape[1] % 2)))
            audio = audio.reshape(len(audio), -1, 2).mean(axis=2)
        return scales


class LatentDiscriminator(nn.Module):
    """Fader-RAVE's discriminator (Devis et al., 2023), which reads attributes from a latent.

    It maps [frames, latent] to logits [frames, attributes, classes]. With `learning`, it
    normalises by the batch's own statistics, and its `batch_stats` must be mutable.

    Attributes:
        attributes, classes: How many attributes, and how many levels each is quantised to.
        width: Channels of the first layers.
        axis_name: Of a `pmap` or `vmap` that those statistics span.

    >>> discriminator, latent = nn.LatentDiscriminator(attributes=2, width=8), jnp.zeros((20, 4))
    >>> discriminator.apply(discriminator.init(jax.random.key(0), latent), latent).shape
    (20, 2, 16)
    """

    attributes: int
    width: int = 128
    classes: int = 16
    axis_name: str | None = None

    @nn.compact
    @also_unbatched(rank=2)
    def __call__(self, x: jax.Array, *, learning: bool = False) -> jax.Array:
        def block(x: jax.Array, features: int) -> jax.Array:
            norm = nn.BatchNorm(not learning, momentum=0.9, axis_name=self.axis_name)
            return leaky(norm(Conv(features, 7, use_bias=False)(x)))

        check_count("width", self.width, least=4)  # The heads have a quarter of it.
        x = as_signal("x", x)
        for features in (self.width, self.width, self.width // 2):
            x = block(x, features)
        heads = [
            Conv(self.classes, 7, use_bias=False)(block(x, self.width // 4))
            for _ in range(self.attributes)
        ]
        return jnp.stack(heads, axis=2)


class SpectrogramCritic(nn.Module):
    """ICGAN's critic (Liu and Jin, 2024), which sees the class as a second channel of the image.

    It maps a spectrogram [frames, bands] and a one-hot or soft label [classes] to a scalar.

    Attributes:
        width: Channels of the first of four layers. Each layer doubles them.

    >>> critic, inputs = nn.SpectrogramCritic(width=4), (jnp.zeros((32, 16)), jnp.eye(3)[0])
    >>> critic.apply(critic.init(jax.random.key(0), *inputs), *inputs).shape
    ()
    """

    width: int = 32

    @nn.compact
    @also_unbatched(rank=2)
    def __call__(self, images: jax.Array, label: jax.Array) -> jax.Array:
        images, label = as_signal("the spectrogram", images), as_float32(label)
        size = _EMBEDDING * label.shape[1]
        embedded = nn.Dense(size, use_bias=False, kernel_init=normal(1), name="embedding")(label)
        drawn = Linear(images[0].size, name="label")(embedded).reshape(images.shape)
        x = jnp.stack([images, drawn], axis=3)
        for layer in range(4):
            x = nn.leaky_relu(Conv2d(self.width << layer, (5, 3), 2, name=f"conv{layer}")(x), 0.2)
        return Linear(1, name="score")(x.reshape(len(x), -1))[:, 0]


class ProjectionCritic(nn.Module):
    """A critic that convolves over time alone, with the class projected (Miyato and Koyama, 2018).

    It maps features [frames, channels] and a one-hot or soft label [classes] to a scalar score,
    and to logits [classes] with which it can also learn to classify.

    Attributes:
        width: Channels of each of three layers.

    >>> critic, inputs = nn.ProjectionCritic(width=4), (jnp.zeros((32, 16)), jnp.eye(3)[0])
    >>> score, logits = critic.apply(critic.init(jax.random.key(0), *inputs), *inputs)
    >>> score.shape, logits.shape
    ((), (3,))
    """

    width: int = 128

    @nn.compact
    @also_unbatched(rank=2)
    def __call__(self, x: jax.Array, label: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, label, pooled = as_signal("x", x), as_float32(label), []
        for layer in range(3):
            x = nn.leaky_relu(Conv(self.width, 4, stride=2, name=f"conv{layer}")(x), 0.2)
            pooled.append(x.sum(axis=1) / x.shape[1] ** 0.5)
        features, count = jnp.concatenate(pooled, axis=1), label.shape[1]
        scores = Linear(1 + count, name="score")(features)
        score = scores[:, 0] + jnp.sum(scores[:, 1:] * label, axis=1)
        return score, Linear(count, name="logits")(features)
