"""Latent inversion: the latent that makes a fixed network give a sound."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from neurosynth_jax.losses import waveform_error
from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.optim import inversion
from neurosynth_jax.systems.pcinr.losses import strided_points
from neurosynth_jax.systems.pcinr.model import Decoder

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
    points = min(_POINTS, window) if model.continuous else window
    spread = jnp.sqrt(jnp.mean(jnp.square(candidates)))
    shared, _ = model.prepare(params, candidates[:1])

    def decode(latent: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The sound as a function of sample indices, so that a step computes only a few."""
        own = jax.tree.map(lambda x: x[0], model.prepare(params, latent[None])[1])
        return lambda indices: model.synthesize(shared, own, indices.astype(jnp.float32))

    def error(sound: Any, target: jax.Array, indices: jax.Array) -> jax.Array:
        return waveform_error(sound(indices), target[indices])

    distances = jnp.sum(jnp.square(candidate_sounds[None] - sounds[:, None, probe]), axis=2)
    starts = candidates[distances.argmin(axis=1)]
    ends = inversion.optimize_latents(
        decode,
        sounds,
        starts,
        optimizer=inversion.cosine_adam(_RELATIVE_RATE * spread, steps),
        steps=steps,
        loss=lambda sound, target, key: error(sound, target, strided_points(key, window, points)),
        key=jax.random.key(0),
    )[0].latents
    errors = map_examples(lambda one: error(decode(one[0]), one[1], probe), (ends, sounds))
    return jnp.where((errors < distances.min(axis=1))[:, None], ends, starts)


@functools.partial(jax.jit, static_argnums=0)
def probe_energies(model: Decoder, params: Any, latents: jax.Array, sounds: jax.Array) -> jax.Array:
    """[sounds, 2]: the energy of each sound and of its latent's error, at a few samples."""
    probe = _probe_indices(model.settings.window)
    errors = model.decode(params, latents, probe.astype(jnp.float32)) - sounds[:, probe]
    return jnp.stack([jnp.sum(x**2, axis=1) for x in (sounds[:, probe], errors)], axis=1)
