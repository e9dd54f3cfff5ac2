"""Latent inversion: the latent that makes a fixed network give a sound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.nn.descent import descend
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.objective import Loss

STEPS = 100
_POINTS = 500
_RELATIVE_RATE = 0.1  # Of the training latents' spread.
_PROBE_POINTS = 512
_MOST_CANDIDATES = 1024


def _probe_indices(window: int) -> jax.Array:
    # At random, because a regular stride would alias with some pitch.
    return jax.random.permutation(jax.random.key(0), window)[:_PROBE_POINTS]


@functools.partial(jax.jit, static_argnums=0)
def probe_candidates(
    model: Decoder, params: Any, latents: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Training latents to start from, and a few samples of the sound that each gives."""
    candidates = latents[:_MOST_CANDIDATES]
    positions = _probe_indices(model.settings.window).astype(jnp.float32)
    return candidates, model.decode(params, candidates, positions)


@functools.partial(jax.jit, static_argnums=0, static_argnames="steps")
def invert(
    model: Decoder,
    params: Any,
    probed: tuple[jax.Array, jax.Array],
    sounds: jax.Array,
    *,
    steps: int = STEPS,
) -> jax.Array:
    """Latents [sounds, latent_size] for [sounds, window] audio, each found independently.

    The loss has many local minima, so Adam starts from the training latent that sounds nearest,
    and that latent is kept if Adam ends no nearer.
    """
    candidates, candidate_sounds = probed
    window = model.settings.window
    probe = _probe_indices(window)
    loss = Loss(points=_POINTS if model.continuous else window, derivative_weight=0)
    spread = jnp.sqrt(jnp.mean(jnp.square(candidates)))
    shared, _ = model.prepare(params, candidates[:1])

    def error(latent: jax.Array, target: jax.Array, indices: jax.Array) -> jax.Array:
        own = jax.tree.map(lambda x: x[0], model.prepare(params, latent[None])[1])
        return loss(functools.partial(model.synthesize, shared, own), target, indices)

    def invert_one(target: jax.Array) -> jax.Array:
        distances = jnp.sum(jnp.square(candidate_sounds - target[probe][None]), axis=1)
        start = candidates[jnp.argmin(distances)]
        end = descend(
            lambda latent, key: error(latent, target, loss.draw_points(key, window)),
            start,
            rates=_RELATIVE_RATE * spread,
            steps=steps,
        )
        return jnp.where(error(end, target, probe) < distances.min(), end, start)

    return map_examples(invert_one, sounds)
