"""Inversion in a FiLM of its own for each layer, which reaches sounds that no latent gives."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.dsp._dft import rfft
from neurosynth_jax.losses import waveform_error
from neurosynth_jax.nn.siren import Affine
from neurosynth_jax.optim import inversion
from neurosynth_jax.systems.pcinr.losses import strided_points
from neurosynth_jax.systems.pcinr.model import Decoder

RMS = 0.07  # To which a sound is brought. These were chosen on notes of NSynth's training split.
LARGEST = 60_000.0  # Of a number in a FiLM, which fits 16 bits.
_STEPS, _POINTS = 400, 250
_RATE, _RATE_HZ = 0.05, 0.03
_FIRST_SCALE = 0.5  # Of the hidden layers. Nearer to linear, they add less hiss.
_STRONG_HZ = 200  # The units start within so much of the spectrum, where it is strongest.


def _omegas(model: Decoder) -> list[float]:
    return [model.settings.first_omega] + [model.settings.hidden_omega] * (
        model.settings.layers - 1
    )


def modulated(model: Decoder, layers: Any, own: Any, film: jax.Array) -> Any:
    """A `FilmSiren`'s layers as sin((ω₀ + γ)·((1 + g)·xW + b) + β + p).

    `own` is the latent's γ and β, and `film` holds g and p for each layer in turn.
    """
    rows = film.reshape(len(layers.sines), 2, -1)
    sines = [
        Affine(layer.kernel * (1 + g)[None], layer.bias + p / (omega + own.gamma))
        for layer, omega, (g, p) in zip(layers.sines, _omegas(model), rows, strict=True)
    ]
    return layers._replace(sines=sines)


def _strong_frequencies_hz(sound: jax.Array, count: int, sample_rate: int) -> jax.Array:
    """[count], as dense as the spectrum's peaks are high."""
    magnitudes = abs(rfft(sound, 4 * len(sound)))
    floor = jnp.quantile(magnitudes, max(1 - 2 * _STRONG_HZ / sample_rate, 0))
    mass = jnp.cumsum(jnp.maximum(magnitudes - floor, 0) + 1e-12)
    shares = (np.random.default_rng(0).permutation(count) + 0.5) / count
    return jnp.interp(shares * mass[-1], mass, np.linspace(0, sample_rate / 2, len(mass)))


@functools.partial(jax.jit, static_argnums=0)
def invert(model: Decoder, params: Any, latent: jax.Array, sound: jax.Array) -> jax.Array:
    """The flat FiLM that, beside `latent`, gives a window at `RMS`. It is exact in 16 bits.

    Descent cannot move a frequency far, so the first layer's start at the sound's own.
    """
    s = model.settings
    layers, own = model.prepare(params, latent)
    # Time runs at two units a second.
    unit_hz = layers.sines[0].kernel[0] * (s.first_omega + own.gamma) / math.pi
    first = (_strong_frequencies_hz(sound, s.width, s.sample_rate) / unit_hz).clip(
        -LARGEST, LARGEST
    )
    start = jnp.zeros((s.layers, 2, s.width)).at[:, 0].set(_FIRST_SCALE - 1).at[0, 0].set(first - 1)
    rates = jnp.full_like(start, _RATE).at[0, 0].set(_RATE_HZ / (abs(unit_hz) + 1e-3))

    def rounded(film: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(film.clip(-LARGEST, LARGEST), 5, 10)

    def loss(film: jax.Array, sound: jax.Array, key: jax.Array) -> jax.Array:
        film = jax.lax.stop_gradient(rounded(film)) + (film - jax.lax.stop_gradient(film))
        indices = strided_points(key, s.window, min(_POINTS, s.window))
        audio = model.synthesize(modulated(model, layers, own, film), own, jnp.float32(indices))
        return waveform_error(audio, sound[indices])

    schedule = optax.warmup_cosine_decay_schedule(0, 1, 10, _STEPS)
    optimizer = inversion.adam_by_leaf(rates, schedule, b2=0.99)
    options = {"optimizer": optimizer, "steps": _STEPS, "loss": loss, "key": jax.random.key(0)}
    return rounded(inversion.invert_one(lambda film: film, sound, start, **options)).ravel()
