"""The sine network: from a latent, a pitch and a time to the levels of partials and of noise."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import parts
from neurosynth_jax.dsp.arrays import namespace
from neurosynth_jax.nn.initializers import uniform
from neurosynth_jax.nn.siren import Film, MappingNetwork, SineLayer, framewise_sine
from neurosynth_jax.systems.harmonic.settings import HELD_SECONDS, Settings
from neurosynth_jax.systems.harmonic.timbre import PITCH_CENTRE, PITCH_UNIT

_KNEE_HZ = 600.0  # Bands are even below about this, and logarithmic above.
_KNOWN_PITCHES = (24.0, 96.0)
_PITCH_SCALE = 0.25  # Small beside time's, so that timbre changes slowly with pitch.
_LEAST_RELEASE_RATE = 7.0  # 60 dB in a second.
_NOISE_LEVEL = -6.0


class Envelope(NamedTuple):
    """The network's output. Levels are ln amplitude, and decay rates are nepers a second."""

    partials: jax.Array  # [frames, slices, partials]
    noise: jax.Array  # [frames, slices, bands]
    tail_rate: jax.Array  # [frames, slices], after `HELD_SECONDS`. A negative one sustains.
    release_rate: jax.Array  # [frames, 1]
    release_lag_seconds: jax.Array  # [frames, 1]

    def fall(self, age_seconds: jax.Array, released_seconds: jax.Array) -> jax.Array:
        """The attenuation in nepers [frames, slices] from the tail and the release."""
        tail = jnp.maximum(self.tail_rate, 0) * jnp.maximum(age_seconds - HELD_SECONDS, 0)
        damped = jnp.maximum(released_seconds - self.release_lag_seconds, 0)
        return tail + self.release_rate * damped


def band_centres_hz(settings: Settings) -> np.ndarray:
    warped = np.linspace(0, math.log(1 + settings.sample_rate / 2 / _KNEE_HZ), settings.bands)
    return (_KNEE_HZ * np.expm1(warped)).astype(np.float32)


def band_weights(settings: Settings, frequency_hz: Any) -> Any:
    """[..., bands] weights that interpolate between the two bands beside each frequency."""
    top, xp = settings.sample_rate / 2, namespace(frequency_hz)
    warped = xp.log(1 + xp.minimum(frequency_hz, top) * (1 / _KNEE_HZ))
    place = warped * ((settings.bands - 1) / math.log(1 + top / _KNEE_HZ))
    bands = np.arange(settings.bands, dtype=np.float32).reshape(*[1] * place.ndim, -1)
    return xp.maximum(1 - xp.abs(place[..., None] - bands), 0)


class Network(nn.Module):
    settings: Settings

    @nn.compact
    def __call__(
        self, latent: jax.Array, pitch: jax.Array, partial_hz: jax.Array, age_seconds: jax.Array
    ) -> Envelope:
        """Takes [frames, latent_size], [frames], [frames, partials] and [frames, slices]."""
        settings, width = self.settings, self.settings.width
        place = (jnp.clip(pitch, *_KNOWN_PITCHES)[:, None] - PITCH_CENTRE) * (1 / PITCH_UNIT)
        # The square root gives half the input range to the first quarter, where most changes.
        time = 2 * jnp.sqrt(jnp.clip(age_seconds * (1 / HELD_SECONDS), 0, 1) + 1e-4) - 1
        x = jnp.stack([time, jnp.broadcast_to(_PITCH_SCALE * place, time.shape)], axis=-1)
        film = MappingNetwork(settings.layers * width, width=0, layers=0, name="mapping")(latent)
        for index in range(settings.layers):
            inputs = x.shape[-1]
            bound, omega = (math.sqrt(3 / inputs), 1.0) if index else (1.0, settings.first_omega)
            start = uniform(-bound, bound)
            sine = SineLayer(width, kernel_init=start, bias_init=start, name=f"sine_{index}")
            layer = sine.weights(inputs)
            units = slice(index * width, (index + 1) * width)
            x = framewise_sine(x, layer, Film(film.gamma[:, units], film.beta[:, units]), omega)

        outputs = settings.partials + 2 * settings.bands + 1
        small = nn.initializers.normal(0.02)
        context = jnp.concatenate([latent, place], axis=1)
        y = nn.Dense(outputs, kernel_init=small, name="output")(x)
        y += nn.Dense(outputs, use_bias=False, kernel_init=small, name="skip")(context)[:, None]
        by_number, by_frequency, noise, tail = jnp.split(
            y, (settings.partials, settings.partials + settings.bands, outputs - 1), axis=-1
        )
        # A pluck's notches move with the pitch, and a body's resonances stay where they are.
        resonances = by_frequency @ band_weights(settings, partial_hz).swapaxes(1, 2)
        slope = -1.5 * np.log(np.arange(1, settings.partials + 1, dtype=np.float32)) - 1
        ending = nn.Dense(2, kernel_init=small, name="ending")(context)
        return Envelope(
            partials=by_number + resonances + slope[None, None],
            noise=noise + _NOISE_LEVEL,
            tail_rate=tail[..., 0],
            release_rate=_LEAST_RELEASE_RATE + 20 * nn.softplus(ending[:, :1]),
            release_lag_seconds=0.1 * nn.sigmoid(ending[:, 1:]),
        )


parts.register_part("harmonic_siren", Network)


def envelope(settings: Settings, params: Any, *inputs: Any) -> Envelope:
    """The output of the network that the settings name."""
    return Envelope(*parts.network(settings, "network").apply({"params": params}, *inputs))


def initial_params(settings: Settings, key: jax.Array) -> dict[str, jax.Array]:
    inputs = (1, settings.latent_size), (1,), (1, settings.partials), (1, 1)
    return dict(parts.network(settings, "network").init(key, *map(jnp.zeros, inputs))["params"])
