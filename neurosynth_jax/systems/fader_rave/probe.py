"""How much of each attribute is still in the latent, which the fader should have emptied."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.systems.fader_rave import attributes
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument

_CONTEXT, _WIDTH, _STEPS, _BATCH_SIZE = 3, 128, 1500, 256
SOUNDING_DB = 40  # Frames further than this below a sound's peak count as silence.


def knobs(instrument: FaderRaveInstrument, controls: Any) -> np.ndarray:
    """[frames, attributes], scaled so that the training data spans −1 to 1."""
    statistics = jax.device_get(instrument.weights["statistics"])
    return np.stack([*attributes.scaled(instrument.settings, statistics, controls).values()], 1)


def sounding_frames(instrument: FaderRaveInstrument, sounds: Sequence[np.ndarray]) -> Any:
    """Of each frame that sounds: the latents around it, and its knobs."""
    latents, values = [], []
    for controls in instrument.encode_many(sounds):
        level = controls.get("loudness", np.zeros(len(controls["timbre"])))
        counts = level > level.max() - SOUNDING_DB
        padded = np.pad(controls["timbre"], ((_CONTEXT, _CONTEXT), (0, 0)), "edge")
        around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _CONTEXT + 1, axis=0)
        latents.append(around[counts].reshape(counts.sum(), -1))
        values.append(knobs(instrument, controls)[counts])
    return [np.concatenate(x) for x in (latents, values)]


@jax.jit
def _predict(inputs: jax.Array, targets: jax.Array, held: jax.Array) -> Any:
    layers = [nn.Dense(_WIDTH), nn.relu, nn.Dense(_WIDTH), nn.relu, nn.Dense(targets.shape[1])]
    network: Any = nn.Sequential(layers)  # type: ignore[arg-type]
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, _STEPS))

    def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        def loss(params: Any) -> jax.Array:
            return jnp.mean((network.apply(params, inputs[rows]) - targets[rows]) ** 2)

        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    params = network.init(jax.random.key(0), inputs[:1])
    batches = jax.random.randint(jax.random.key(1), (_STEPS, _BATCH_SIZE), 0, len(inputs))
    return network.apply(jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0], held)


def probe(
    instrument: FaderRaveInstrument, train: Sequence[np.ndarray], held: Sequence[np.ndarray]
) -> dict[str, float | None]:
    """The share of each attribute's variance in `held` that a fresh MLP reads from the latent."""
    (x, y), (held_x, held_y) = (sounding_frames(instrument, sounds) for sounds in (train, held))
    x, held_x = (
        (z - x.mean(0, keepdims=True)) / (x.std(0, keepdims=True) + 1e-9) for z in (x, held_x)
    )
    errors = np.mean((np.asarray(_predict(x, y, held_x)) - held_y) ** 2, axis=0)
    explained = 1 - errors / (held_y.var(axis=0) + 1e-12)
    return dict(zip(instrument.settings.attributes, explained.tolist(), strict=True))
