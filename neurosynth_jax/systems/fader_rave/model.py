"""RAVE's encoder and decoder (Caillon and Esling, 2021), over [examples, time, channels]."""

import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import dsp, parts
from neurosynth_jax.dsp.loudness import db_to_gain
from neurosynth_jax.dsp.noise import filtered_noise_init, filtered_noise_step
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.nn.temporal import HISTORY, Conv, ConvTranspose, after_history, leaky
from neurosynth_jax.systems.fader_rave.attributes import Curves
from neurosynth_jax.systems.fader_rave.prior import Prior, first_state
from neurosynth_jax.systems.fader_rave.settings import DILATIONS, Settings
from neurosynth_jax.training.devices import AXIS

_HEADROOM = 4  # The decoder's output is bounded, and a hit peaks far above its RMS.
_FAINTEST_GAIN = 3e-4  # Added to the gain that the encoder divides by, so silence stays quiet.
WAVE = "without_noise"  # A collection that receives the sub-bands before any noise is added.
_EQUALIZER_WIDTH = 64
_UPPER_RMS = 0.01  # Of an upper sub-band, at a gain of one.


def batch_norm(x: jax.Array, learning: bool) -> jax.Array:
    """Batch normalisation. While `learning`, its statistics span all devices."""
    return nn.BatchNorm(use_running_average=not learning, momentum=0.9, axis_name=AXIS)(x)


def hold_last(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x, x[:, -1:]], axis=1)


def ramps(x: jax.Array, steps: int) -> jax.Array:
    """[examples, frames + 1, channels] to [examples, frames · steps, channels], linearly."""
    share = (np.arange(steps, dtype=np.float32) / steps)[None, None, :, None]
    return (x[:, :-1, None] * (1 - share) + x[:, 1:, None] * share).reshape(len(x), -1, x.shape[2])


def _amplitude(x: jax.Array) -> jax.Array:
    """2·sigmoid(x)^2.3 + 1e-7."""
    return 2 * jnp.exp(-2.3 * (jnp.maximum(-x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))))) + 1e-7


class Encoder(nn.Module):
    """Sub-bands to the mean and the deviation of the latent."""

    settings: Settings

    @nn.compact
    def __call__(self, x: jax.Array, learning: bool = False) -> tuple[jax.Array, jax.Array]:
        conv = functools.partial(Conv, causal=self.settings.causal_encoder)
        lowest, x = x[..., :1], conv(self.settings.channels, 7)(x)
        for ratio in self.settings.ratios:
            x = conv(2 * x.shape[2], 2 * ratio + 1, ratio)(leaky(batch_norm(x, learning)))
        mean, scale = jnp.split(conv(2 * self.settings.latent_size, 5, groups=2)(leaky(x)), 2, 2)
        if self.settings.shortcut:
            steps = self.settings.steps
            shortcut = conv(mean.shape[2], 2 * steps + 1, steps, use_bias=False, name="shortcut")
            mean += shortcut(lowest)
        return mean, jax.nn.softplus(scale) + 1e-4


class Decoder(nn.Module):
    """The latent and the attributes to sub-bands."""

    settings: Settings
    present: jax.Array | None = None  # [frames]: 0 for padding before the stream's start.

    @nn.compact
    def __call__(self, inputs: jax.Array, white: jax.Array | None) -> jax.Array:
        """Without `white` [examples, frames, hop], the noise head is off."""
        settings = self.settings
        latent, knobs = jnp.split(inputs, [settings.latent_size], axis=2)
        x = first = self._conv("input", inputs, settings.channels << len(settings.ratios), 7)
        for stage, ratio in enumerate(settings.ratios):
            width = x.shape[2] // 2
            x = self._upsample(f"up_{stage}", leaky(x), width, ratio)
            for dilation in DILATIONS:
                name = f"unit_{stage}_{dilation}"
                y = self._conv(f"{name}_a", leaky(x), width, 3, dilation=dilation, use_bias=False)
                x += self._conv(f"{name}_b", leaky(y), width, 3, use_bias=False)
        wave = jnp.tanh(self._conv("wave", x, settings.bands, 7))
        wave *= _amplitude(self._conv("loudness", x, 1, 3))
        if settings.shortcut:
            lowest = self._upsample("shortcut", latent, 1, settings.steps)
            lowest *= 0.5 * jax.nn.sigmoid(self._conv("gate", x, 1, 3))
            wave += jnp.pad(lowest, ((0, 0), (0, 0), (0, settings.bands - 1)))
        whole, gains = wave if white is None else wave + self._noise(x, white), jnp.ones(())
        if settings.equalizer and settings.band_levels:
            gains = self._band_levels(first, knobs, whole)
        elif settings.equalizer:
            gains = self._equalizer(first, knobs)
        self.sow(WAVE, "bands", wave * gains)
        return self._trim(whole * gains)

    def _trim(self, x: jax.Array) -> jax.Array:
        if self.present is None:
            return x
        frames = x.reshape(len(x), len(self.present), -1)
        return (frames * self.present[None, :, None]).reshape(x.shape)

    def _conv(self, name: str, x: jax.Array, *sizes: Any, **options: Any) -> jax.Array:
        options |= {"causal": self.settings.causal, "name": name}
        return Conv(*sizes, **options)(self._trim(x))

    def _upsample(self, name: str, x: jax.Array, features: int, ratio: int) -> jax.Array:
        layer = ConvTranspose(features, 2 * ratio, ratio, False, self.settings.causal, name=name)
        return layer(self._trim(x))

    def _equalizer(self, hidden: jax.Array, knobs: jax.Array) -> jax.Array:
        """Gains [examples, steps, bands] that are smooth over time and over frequency."""
        bands = self.settings.bands
        x = self._conv("equalizer_hidden", leaky(hidden), _EQUALIZER_WIDTH, 1)
        if knobs.shape[2]:
            x += 3 * self._conv("equalizer_knobs", knobs, _EQUALIZER_WIDTH, 3, use_bias=False)
        x = leaky(self._conv("equalizer_middle", leaky(x), _EQUALIZER_WIDTH, 1))
        place = np.linspace(0, 1, bands) ** 0.5
        shapes = np.cos(np.pi * np.outer(np.arange(min(bands, 6)), place)).astype(np.float32)
        nepers = 5 * jnp.tanh(self._conv("equalizer", x, len(shapes), 1) @ shapes / 5)
        return self._gains(nepers)

    def _band_levels(self, hidden: jax.Array, knobs: jax.Array, bands: jax.Array) -> jax.Array:
        """Sub-band gains that first bring each frame of each upper sub-band to one RMS."""
        settings, width = self.settings, 2 * _EQUALIZER_WIDTH
        frames = bands.reshape(len(bands), -1, settings.steps, settings.bands)
        powers = jnp.mean(frames**2, axis=2) + 1e-8
        # The lowest sub-band holds the tones and is left as it is, so the head hears how it is.
        changes = jnp.mean(jnp.diff(frames[..., :1], axis=2) ** 2, axis=2) + 1e-8
        heard = jnp.log(jnp.concatenate([powers[..., :1], changes], axis=2)) / 3 + 1
        x = self._conv("equalizer_hidden", leaky(hidden), width, 1)
        x += 3 * self._conv(
            "equalizer_knobs", jnp.concatenate([knobs, heard], axis=2), width, 3, use_bias=False
        )
        x = nn.silu(self._conv("equalizer_middle", nn.silu(x), width, 1))
        orders, place = np.arange(settings.bands), np.linspace(0, 1, settings.bands) ** 0.5
        shapes = np.cos(np.pi * np.outer(orders, place)) / (1 + orders[:, None] / 2)
        given = jnp.concatenate([x, knobs], axis=2)
        nepers = 8 * jnp.tanh(
            self._conv("equalizer", given, len(shapes), 1) @ np.float32(shapes) / 4
        )
        to_unit = jnp.where(orders[None, None] > 0, _UPPER_RMS * jax.lax.rsqrt(powers), 1)
        return self._gains(nepers) * jnp.repeat(to_unit, settings.steps, axis=1)

    def _gains(self, nepers: jax.Array) -> jax.Array:
        settings, nepers = self.settings, self._trim(nepers)
        levels = after_history(self, nepers, 1, "gains") if settings.causal else hold_last(nepers)
        return jnp.exp(ramps(levels, settings.steps))

    def _noise(self, x: jax.Array, white: jax.Array) -> jax.Array:
        settings = self.settings
        widths = [settings.channels] * (len(settings.noise_ratios) - 1)
        widths.append(settings.bands * settings.noise_bands)
        for layer, (width, ratio) in enumerate(zip(widths, settings.noise_ratios, strict=True)):
            x = self._conv(f"noise_{layer}", leaky(x) if layer else x, width, 3, ratio)
        examples, blocks, _ = x.shape
        magnitudes = self._trim(_amplitude(x + settings.noise_offset))
        magnitudes = magnitudes.reshape(examples, blocks, settings.bands, -1)
        silence = filtered_noise_init(bands=settings.noise_bands, hop=settings.noise_steps)
        tails = jnp.broadcast_to(silence, (examples, settings.bands, len(silence)))
        tails, noise = jax.vmap(jax.vmap(filtered_noise_step, in_axes=(0, 1, 1)))(
            self.get_variable(HISTORY, "noise", tails),
            magnitudes,
            white.reshape(examples, blocks, settings.bands, -1),
        )
        if self.is_mutable_collection(HISTORY):
            self.put_variable(HISTORY, "noise", tails)
        return noise.transpose(0, 2, 1)


parts.register_part("rave_decoder", Decoder)


def decoder(settings: Settings, present: jax.Array | None = None) -> Any:
    return parts.network(settings, "decoder", present=present)


class Posterior(NamedTuple):
    mean: jax.Array  # [examples, frames, latent]
    deviation: jax.Array
    batch_stats: Any

    def draw(self, normal: jax.Array) -> jax.Array:
        return self.mean + self.deviation * normal


def initial_weights(settings: Settings, key: jax.Array) -> dict[str, Any]:
    attributes, keys = len(settings.attributes), jax.random.split(key, 3)
    inputs = jnp.zeros((1, 1, settings.latent_size + attributes))
    encoder = Encoder(settings).init(keys[0], jnp.zeros((1, settings.steps, settings.bands)))
    decoding = decoder(settings).init(keys[1], inputs, jnp.zeros((1, 1, settings.hop)))
    prior = Prior(settings).init(keys[2], *first_state(settings), jnp.zeros(attributes))
    return {
        "encoder": encoder["params"],
        "batch_stats": encoder["batch_stats"],
        "decoder": decoding["params"],
        "prior": prior["params"],
    }


def weight_shapes(settings: Settings) -> dict[str, Any]:
    return shapes_of(lambda key: initial_weights(settings, key))


def middle(x: jax.Array, margin: int, frames: int) -> jax.Array:
    return x[:, margin : margin + frames]


def _gains(settings: Settings, loudness: jax.Array) -> jax.Array:
    return ramps(db_to_gain(loudness)[..., None], settings.steps)


def infer(
    settings: Settings, weights: Any, audio: jax.Array, curves: Curves, *, learning: bool = False
) -> Posterior:
    """The latent of all but `encoder_reach` frames at each end. `curves` are the `Meter`'s."""
    bands, margin = dsp.pqmf_analysis(audio, bands=settings.bands), settings.encoder_reach
    frames = audio.shape[1] // settings.hop - 2 * margin
    if settings.has_gain:
        gains = _gains(settings, curves["loudness"]) + _FAINTEST_GAIN
        bands = middle(bands, settings.window_reach * settings.steps, gains.shape[1]) / gains
        margin -= settings.window_reach
    variables = {"params": weights["encoder"], "batch_stats": weights["batch_stats"]}
    posterior, after = Encoder(settings).apply(variables, bands, learning, mutable=["batch_stats"])
    margin -= settings.causal_encoder  # A frame is then that of the steps which end at its centre.
    mean, deviation = (middle(x, margin, frames) for x in posterior)
    return Posterior(mean, deviation, after["batch_stats"])


def inner_curves(settings: Settings, curves: Curves) -> Curves:
    """The frames of the `Meter`'s curves that `infer` gives a latent for."""
    margin = settings.encoder_reach - settings.window_reach
    return {name: x[:, margin : x.shape[1] - 1 - margin] for name, x in curves.items()}


def with_gain(settings: Settings, bands: jax.Array, loudness: jax.Array, before: Any) -> jax.Array:
    """Scales the decoder's sub-bands to `loudness` [examples, frames], in dBFS.

    A causal decoder's sound is a frame late, so it starts from the loudness `before`.
    """
    levels = jnp.concatenate([before, loudness], 1) if settings.causal else hold_last(loudness)
    return bands * (_HEADROOM * _gains(settings, levels))
