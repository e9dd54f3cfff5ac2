"""The `mixture` head: the GRU gives a linear predictor, and a Gaussian mixture for its error.

It works on pre-emphasised audio without quantising it, and relative to the recent power, so
that a crackle far above the background is no harder to draw than the background.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

EMPHASIS = 0.85  # As in LPCNet (Valin and Skoglund, 2019). It flattens most spectra.
_MEMORIES = np.array([4, 24, 144, 864], np.float32)  # Of the running powers, in samples.
POWERS = (2, len(_MEMORIES))  # Of the samples, and of their differences.
CONTEXT = 2048  # Samples in which those settle.
_REFERENCE = 1  # The memory that sets the scale.
_COMPONENTS = np.array([-0.3, 0.2, 1.2], np.float32)  # Their log-deviations, untrained.
# A rarer component is too little trained to be drawn: it would put a loud pop into steady rain.
_RAREST_SHARE = 0.003
_FOLLOWING = 0.7  # How far the deviations follow that scale. At 1, a level could grow for ever.
_FAINTEST_POWER = 1e-9
LARGEST = 8.0  # Of a sample, where the training audio has an RMS of 0.15.
_PREDICTOR_SCALE = 0.2  # A small step in these weights changes the spectrum a lot.


class Prediction(NamedTuple):
    predictor: jax.Array  # [..., taps]
    centre: jax.Array  # [...]
    log_shares: jax.Array  # [..., components]
    log_deviations: jax.Array
    log_amplitudes: jax.Array  # [..., harmonics], of the oscillator's.


def output_size(taps: int, harmonics: int) -> int:
    return taps + 2 * len(_COMPONENTS) + harmonics


def running_powers(samples: np.ndarray) -> np.ndarray:
    """[..., samples, *POWERS] after each of [..., samples], as `next_powers` gives them."""
    squares = np.stack([samples, np.diff(samples, prepend=0)]) ** 2
    averages = [signal.lfilter([1 / n], [1, 1 / n - 1], squares) for n in _MEMORIES]
    return np.moveaxis(np.stack(averages), (1, 0), (-2, -1))


def next_powers(powers: jax.Array, sample: jax.Array, last: jax.Array) -> jax.Array:
    squares = jnp.stack([sample, sample - last])[:, None] ** 2
    return powers + (squares - powers) * (1 / _MEMORIES[None])


def features(past: jax.Array, powers: jax.Array) -> jax.Array:
    """The GRU's view of the past samples [..., taps] and of the powers [..., *POWERS]."""
    logs = jnp.log(powers + _FAINTEST_POWER)
    reference = logs[..., _REFERENCE : _REFERENCE + 1]
    is_reference = (np.arange(len(_MEMORIES)) == _REFERENCE)[(None,) * (logs.ndim - 1)]
    relative = jnp.where(is_reference, logs / 3 + 2, logs - reference)
    scaled = past * jnp.exp(-0.5 * reference[..., 0, :])
    return jnp.concatenate(
        [0.5 * scaled.clip(-8, 8), relative.reshape(*past.shape[:-1], -1)], axis=-1
    )


def predict(outputs: jax.Array, past: jax.Array, powers: jax.Array) -> Prediction:
    taps, count = past.shape[-1], len(_COMPONENTS)
    predictor, logits, scales, heights = jnp.split(
        outputs, np.cumsum([taps, count, count]).tolist(), axis=-1
    )
    reference = 0.5 * jnp.log(powers[..., 1, _REFERENCE : _REFERENCE + 1] + _FAINTEST_POWER)
    components = _COMPONENTS[(None,) * (outputs.ndim - 1)]
    return Prediction(
        _PREDICTOR_SCALE * predictor,
        _PREDICTOR_SCALE * jnp.sum(predictor * past, axis=-1),
        jax.nn.log_softmax(logits - 3 * components),
        _FOLLOWING * reference - 1 + components + scales,
        2 * heights - 4,
    )


def negative_log_likelihood(prediction: Prediction, samples: jax.Array) -> jax.Array:
    """In nats, of the density."""
    _, centre, log_shares, log_deviations, _ = prediction
    errors = (samples - centre)[..., None] * jnp.exp(-log_deviations)
    # Beyond ten deviations the cost grows linearly, so that one onset does not rule a batch.
    squares = jnp.minimum(jnp.abs(errors), 10) * jnp.abs(errors)
    logs = log_shares - log_deviations - 0.5 * squares
    return 0.5 * np.log(2 * np.pi) - jax.nn.logsumexp(logs, axis=-1)


def amplitude_error(prediction: Prediction, wanted: jax.Array) -> jax.Array:
    """The mean squared error of the harmonics' log-amplitudes, the loud ones first."""
    weights = jnp.sqrt(wanted / wanted.max(axis=-1, keepdims=True)) + 0.01
    squares = (prediction.log_amplitudes - jnp.log(wanted + 1e-5)) ** 2
    return jnp.mean(weights * squares)


def draw(prediction: Prediction, noise: Any, temperature: float) -> jax.Array:
    """One sample, from three uniform numbers in [−1, 1)."""
    shares = jnp.exp(prediction.log_shares)
    first, second, third = jnp.where(shares < _RAREST_SHARE, 0, shares)
    chance, logs = (noise[0] + 1) / 2 * (first + second + third), prediction.log_deviations
    chosen = jnp.where(
        chance < first, logs[0], jnp.where(chance < first + second, logs[1], logs[2])
    )
    normal = jnp.sqrt(-2 * jnp.log((1 - noise[1]) / 2)) * jnp.cos(np.pi * noise[2])  # Box–Muller.
    return jnp.clip(prediction.centre + temperature * jnp.exp(chosen) * normal, -LARGEST, LARGEST)
