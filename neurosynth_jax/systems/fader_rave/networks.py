"""RAVE's encoder and decoder (Caillon and Esling, 2021), over [examples, time, channels]."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.noise import filtered_noise, silent_tail
from neurosynth_jax.nn.temporal import HISTORY, Conv, ConvTranspose
from neurosynth_jax.systems.fader_rave.settings import DILATIONS, Settings
from neurosynth_jax.training.devices import AXIS

WAVE = "without_noise"  # A collection that receives the sub-bands before any noise is added.


def leaky(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, x, 0.2 * x)


def batch_norm(x: jax.Array, learning: bool) -> jax.Array:
    """While `learning`, by the statistics of the batch on all devices."""
    return nn.BatchNorm(use_running_average=not learning, momentum=0.9, axis_name=AXIS)(x)


def _amplitude(x: jax.Array) -> jax.Array:
    """2·sigmoid(x)^2.3 + 1e-7."""
    return 2 * jnp.exp(-2.3 * (jnp.maximum(-x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))))) + 1e-7


class Encoder(nn.Module):
    """Sub-bands to the mean and the deviation of the latent."""

    settings: Settings

    @nn.compact
    def __call__(self, x: jax.Array, learning: bool = False) -> tuple[jax.Array, jax.Array]:
        lowest, x = x[..., :1], Conv(self.settings.channels, 7)(x)
        for ratio in self.settings.ratios:
            x = Conv(2 * x.shape[2], 2 * ratio + 1, ratio)(leaky(batch_norm(x, learning)))
        mean, scale = jnp.split(Conv(2 * self.settings.latent_size, 5, groups=2)(leaky(x)), 2, 2)
        if self.settings.shortcut:
            steps = self.settings.steps
            mean += Conv(mean.shape[2], 2 * steps + 1, steps, use_bias=False, name="shortcut")(
                lowest
            )
        return mean, jax.nn.softplus(scale) + 1e-4


class Decoder(nn.Module):
    """The latent and the attributes to sub-bands."""

    settings: Settings

    @nn.compact
    def __call__(
        self, x: jax.Array, white: jax.Array | None, present: jax.Array | None = None
    ) -> jax.Array:
        """Without `white` [examples, frames, hop], the noise head is off.

        Frames where `present` [frames] is 0 count as lying before the start.
        """
        settings = self.settings
        conv = functools.partial(Conv, causal=settings.causal)

        def trim(x: jax.Array) -> jax.Array:
            if present is None:
                return x
            return (x.reshape(len(x), len(present), -1) * present[None, :, None]).reshape(x.shape)

        latent = trim(x[..., : settings.latent_size])
        x = conv(settings.channels << len(settings.ratios), 7, name="input")(trim(x))
        for stage, ratio in enumerate(settings.ratios):
            width = x.shape[2] // 2
            x = ConvTranspose(width, 2 * ratio, ratio, False, settings.causal, name=f"up_{stage}")(
                trim(leaky(x))
            )
            for dilation in DILATIONS:
                name = f"unit_{stage}_{dilation}"
                y = conv(width, 3, dilation=dilation, use_bias=False, name=f"{name}_a")(
                    trim(leaky(x))
                )
                x += conv(width, 3, use_bias=False, name=f"{name}_b")(trim(leaky(y)))
        x = trim(x)
        wave = jnp.tanh(conv(settings.bands, 7, name="wave")(x))
        bands = wave * _amplitude(conv(1, 3, name="loudness")(x))
        if settings.shortcut:
            steps = settings.steps
            lowest = ConvTranspose(1, 2 * steps, steps, False, settings.causal, name="shortcut")(
                latent
            )
            lowest *= 0.5 * jax.nn.sigmoid(conv(1, 3, name="gate")(x))
            bands += jnp.pad(lowest, ((0, 0), (0, 0), (0, settings.bands - 1)))
        self.sow(WAVE, "bands", bands)
        if white is not None:
            widths = [settings.channels] * (len(settings.noise_ratios) - 1)
            widths.append(settings.bands * settings.noise_bands)
            for layer, (width, ratio) in enumerate(zip(widths, settings.noise_ratios, strict=True)):
                x = conv(width, 3, ratio, name=f"noise_{layer}")(trim(leaky(x)) if layer else x)
            bands += self._noise(trim(_amplitude(x + settings.noise_offset)), white)
        return trim(bands)

    def _noise(self, magnitudes: jax.Array, white: jax.Array) -> jax.Array:
        settings, (examples, blocks, _) = self.settings, magnitudes.shape
        magnitudes = magnitudes.reshape(examples, blocks, settings.bands, -1)
        silence = silent_tail(bands=settings.noise_bands, hop=settings.noise_steps)
        tails = jnp.broadcast_to(silence, (examples, settings.bands, len(silence)))
        tails, noise = jax.vmap(jax.vmap(filtered_noise, in_axes=(0, 1, 1)))(
            self.get_variable(HISTORY, "noise", tails),
            magnitudes,
            white.reshape(examples, blocks, settings.bands, -1),
        )
        if self.is_mutable_collection(HISTORY):
            self.put_variable(HISTORY, "noise", tails)
        return noise.transpose(0, 2, 1)
