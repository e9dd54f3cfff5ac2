"""From audio to a latent and attributes, and from those to sub-bands. All take a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from neurosynth_jax import dsp
from neurosynth_jax.dsp.loudness import db_to_gain
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.systems.fader_rave.attributes import Curves
from neurosynth_jax.systems.fader_rave.networks import Decoder, Encoder, hold_last, ramps
from neurosynth_jax.systems.fader_rave.prior import Prior, first_state
from neurosynth_jax.systems.fader_rave.settings import Settings

_HEADROOM = 4  # The decoder's output is bounded, and a hit peaks far above its RMS.
_FAINTEST_GAIN = 3e-4  # Added to the gain that the encoder divides by, so silence stays quiet.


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
    decoder = Decoder(settings).init(keys[1], inputs, jnp.zeros((1, 1, settings.hop)))
    prior = Prior(settings).init(keys[2], *first_state(settings), jnp.zeros(attributes))
    return {
        "encoder": encoder["params"],
        "batch_stats": encoder["batch_stats"],
        "decoder": decoder["params"],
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
    found, after = Encoder(settings).apply(variables, bands, learning, mutable=["batch_stats"])
    margin -= settings.causal_encoder  # A frame is then that of the steps which end at its centre.
    mean, deviation = (middle(x, margin, frames) for x in found)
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


def flops_per_frame(settings: Settings) -> tuple[float, float]:
    """Approximate FLOPs per frame of the encoder and of the decoder."""
    encoder = 14 * settings.bands * settings.channels * settings.steps
    width, steps = settings.channels, settings.steps
    decoder = encoder
    for ratio in settings.ratios:
        steps //= ratio
        encoder += 4 * (2 * ratio + 1) * width**2 * steps
        width *= 2
    for ratio in settings.ratios:
        width, steps = width // 2, steps * ratio
        decoder += 44 * width**2 * steps
    return encoder, decoder
