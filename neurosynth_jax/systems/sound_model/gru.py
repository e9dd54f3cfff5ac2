"""The recurrent model, which predicts each sample from those before it, and its mu-law heads."""

import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from neurosynth_jax import dsp, parts
from neurosynth_jax.dsp import mulaw
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.dsp.sine import polynomial_sine
from neurosynth_jax.nn._recurrence import cell
from neurosynth_jax.nn._rounding import RoundedKernel
from neurosynth_jax.nn.gru import stacked
from neurosynth_jax.nn.initializers import Linear, shapes_of
from neurosynth_jax.systems.sound_model import mixture
from neurosynth_jax.systems.sound_model.settings import Settings

RMS = 0.15  # The training audio's level, where mu-law's full scale is 1.
_HIGHEST_HARMONIC = 0.48  # As a share of the sample rate.
_LOG_SCALES = (-7.0, 0.0)


def turns_per_sample(settings: Settings, pitch: Any) -> jax.Array:
    return midi_to_hz(pitch) * (1 / settings.sample_rate)


def harmonics_of(settings: Settings, turns: jax.Array, speed: jax.Array) -> jax.Array:
    """[..., harmonics]. Their phases are Schroeder's (1970), so that their sum has low peaks."""
    numbers = np.arange(1, settings.harmonics + 1, dtype=np.float32)[(None,) * turns.ndim]
    offsets = numbers**2 / (2 * max(settings.harmonics, 1)) % 1
    waves = polynomial_sine(turns[..., None] * numbers + offsets)
    return jnp.where(speed[..., None] * numbers < _HIGHEST_HARMONIC, waves, 0)


def inputs_of(settings: Settings, past: jax.Array, place: jax.Array, waves: jax.Array) -> jax.Array:
    """The GRU's input, from past codes [..., taps], x and y [..., 2] and the harmonics."""
    if settings.head == "softmax":
        return jnp.concatenate([past * (1 / mulaw.CODES), place, waves], axis=-1)
    fed_back = dsp.mulaw_decode(past) * (1 / RMS)
    return jnp.concatenate([fed_back, 6 * place - 3, waves], axis=-1)


def mixture_inputs(past: jax.Array, powers: jax.Array, place: jax.Array) -> jax.Array:
    """The same for the `mixture` head, which sets the harmonics and does not hear them."""
    return jnp.concatenate([mixture.features(past, powers), 6 * place - 3], axis=-1)


class SampleGru(nn.Module):
    """Maps inputs [samples, examples, ·] and a state to its head's outputs and the next state."""

    settings: Settings

    @nn.compact
    def __call__(self, inputs: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        settings = self.settings
        x, after = stacked(nn.relu(Linear(settings.width, name="input")(inputs)), state)
        return Linear(_count_outputs(settings), name="output")(x), jnp.stack(after)


parts.register_part("sample_gru", SampleGru)


def _count_outputs(settings: Settings) -> int:
    mixture_size = mixture.output_size(settings.taps, settings.harmonics)
    return {"softmax": mulaw.CODES, "logistic": 2, "mixture": mixture_size}[settings.head]


def network(settings: Settings) -> Any:
    return parts.network(settings, "network", outputs=_count_outputs(settings))


def first_state(settings: Settings, examples: int) -> np.ndarray:
    return np.zeros((settings.layers, examples, settings.width), np.float32)


def initial_weights(settings: Settings, key: jax.Array) -> Any:
    others = math.prod(mixture.POWERS) if settings.head == "mixture" else settings.harmonics
    inputs = np.zeros((1, 1, settings.taps + 2 + others), np.float32)
    return network(settings).init(key, inputs, first_state(settings, 1))["params"]


def weight_shapes(settings: Settings) -> Any:
    return shapes_of(lambda key: initial_weights(settings, key))


def _logistic(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    low, high = _LOG_SCALES
    return 2 * RMS * outputs[..., 0], jnp.exp(low + (high - low) * jax.nn.sigmoid(outputs[..., 1]))


def cross_entropy(settings: Settings, outputs: jax.Array, codes: jax.Array) -> jax.Array:
    """The cross-entropy of each code, in nats."""
    if settings.head == "softmax":
        chosen = jax.nn.one_hot(codes.astype(np.int32), mulaw.CODES)
        return -jnp.sum(chosen * jax.nn.log_softmax(outputs), axis=-1)
    centre, scale = _logistic(outputs)
    low, high = ((dsp.mulaw_decode(codes + side) - centre) / scale for side in (-0.5, 0.5))
    # σ(high) − σ(low), in a form that stays exact far out in the tails.
    return jax.nn.softplus(low) + jax.nn.softplus(-high) - jnp.log(-jnp.expm1(low - high))


def draw(settings: Settings, outputs: jax.Array, noise: jax.Array) -> jax.Array:
    """Samples an amplitude by the inverse CDF, from uniform `noise` in [−1, 1)."""
    if settings.head == "logistic":
        centre, scale = _logistic(outputs)
        noise = noise * (1 - 1e-4)
        drawn = centre + settings.temperature * scale * jnp.log((1 + noise) / (1 - noise))
        return dsp.mulaw_decode(dsp.mulaw_encode(drawn)) if settings.rounded else drawn.clip(-1, 1)
    weights = jnp.exp((outputs - outputs.max()) * (1 / settings.temperature))
    # The cumulative sum as two matrix products, since `cumsum` is slow inside a scan.
    side = math.isqrt(mulaw.CODES)
    ones = np.triu(np.ones((side, side), np.float32))
    within = weights.reshape(side, side) @ ones
    running = within + (within[:, -1] @ np.triu(ones, 1))[:, None]
    return dsp.mulaw_decode(
        jnp.sum((running < (noise + 1) / 2 * running[-1, -1]).astype(np.float32))
    )


def with_kernels(weights: Any, transform: Callable[[Any], Any]) -> Any:
    """Changes each kernel of the recurrent layers, which hold nearly all of the weights."""
    flat = traverse_util.flatten_dict(weights)
    chosen = [key for key in flat if key[0].startswith("gru") and key[-1] == "kernel"]
    return traverse_util.unflatten_dict(flat | {key: transform(flat[key]) for key in chosen})


def rounded(kernel: Any) -> Any:
    """The float32 kernel that 8 bits stand for, unless it is already those."""
    return kernel if isinstance(kernel, RoundedKernel) else RoundedKernel.of(kernel).as_floats()


def advance(settings: Settings, weights: Any, inputs: jax.Array, hidden: Any) -> tuple[Any, Any]:
    """The network for one sample of one example."""
    if not isinstance(module := network(settings), SampleGru):
        given = inputs[None, None], jnp.stack(hidden)[:, None]
        outputs, state = module.apply({"params": weights}, *given)
        return outputs[0, 0], list(state[:, 0])

    def dense(layer: Any, x: jax.Array) -> jax.Array:
        kernel = layer["kernel"]
        y = kernel.multiply(x) if isinstance(kernel, RoundedKernel) else x @ kernel
        return y + layer["bias"]

    x, after = nn.relu(dense(weights["input"], inputs)), []
    for layer, before in enumerate(hidden):
        own = weights[f"gru{layer}"]
        x = cell(before, dense(own["input"], x), dense(own, before))[0]
        after.append(x)
    return dense(weights["output"], x), after
