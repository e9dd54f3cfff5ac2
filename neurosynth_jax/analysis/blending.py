"""A small network that blends the estimates of `sparsity`, band by band and frame by frame."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.analysis.sparsity import moving_mean, spectra, waveform
from neurosynth_jax.dsp.fourier import power
from neurosynth_jax.dsp.mel import auditory_bands, band_means

_BANDS, _WIDTH = 20, 32
_FURTHEST = 0.2
_TINY = 1e-9  # A power, where the bounds are within ±1.


def cues(estimates: jax.Array, low: jax.Array, high: jax.Array, size: int) -> jax.Array:
    """[frames, bands, features] of [estimates, samples]: how they differ, and their sparsity."""
    hop, mean = size // 4, estimates.mean(axis=0)

    def each(audio: jax.Array, size: int) -> jax.Array:
        return jax.vmap(lambda x: spectra(x, size, hop), out_axes=1)(audio)

    def pooled(x: jax.Array) -> jax.Array:
        return band_means(x, _BANDS).swapaxes(1, 2)

    whole, added = jnp.split(each(jnp.stack([mean, mean - jnp.clip(0, low, high)]), size), 2, 1)
    own = each(estimates, size) - whole
    loud, change, spread = (pooled(power(x)) + _TINY for x in (whole, added, own))
    doubt = spread.mean(axis=2, keepdims=True)
    features: list[Any] = [
        jnp.log(spread / doubt) / 2,
        pooled((own * added.conj()).real) * jax.lax.rsqrt(doubt * change),
        pooled((own * whole.conj()).real) * jax.lax.rsqrt(doubt * loud),
        jnp.log(doubt / change) / 3,
        jnp.log(change / loud) / 6,
        jnp.log(loud / loud.mean(axis=1, keepdims=True)) / 8,
        np.linspace(-1, 1, _BANDS, dtype=np.float32)[None, :, None],
    ]
    for other in (size // 4, size, 4 * size):
        powers = power(each(estimates, other)) * (size / other) + _TINY
        logs = pooled(jnp.log(powers))
        typical = logs.mean(axis=2, keepdims=True)
        features += [jnp.tanh(2 * (logs - typical)), (typical - jnp.log(loud)) / 3]
    for damaged in (low < high, jnp.isinf(low) & jnp.isinf(high)):
        share = jnp.pad(damaged, hop // 2).reshape(-1, hop).mean(axis=1, dtype=jnp.float32)
        features.append(2 * jnp.sqrt(moving_mean(share, 3))[:, None, None])
    return jnp.concatenate(
        [jnp.broadcast_to(x, (*loud.shape[:2], x.shape[2])) for x in features], 2
    )


class Blender(nn.Module):
    """Maps `cues`, their estimates and the bounds to one estimate. Untrained, it is their mean."""

    size: int  # Of its spectra.

    @nn.compact
    def __call__(self, cues: jax.Array, estimates: jax.Array, low: Any, high: Any) -> jax.Array:
        x = nn.silu(nn.Dense(_WIDTH)(cues))
        near = moving_mean(x, 9)
        wide = jnp.broadcast_to(moving_mean(near[:, : _BANDS // 2].mean(1), 17)[:, None], x.shape)
        x = nn.silu(nn.Dense(_WIDTH)(jnp.concatenate([x, near, wide], axis=2)))
        outputs = nn.Dense(len(estimates) + 1, kernel_init=nn.initializers.zeros)(x)
        # Between the estimates, since a free sum can overshoot far on unfamiliar sound.
        shares, further = nn.softmax(outputs[..., :-1]), _FURTHEST * jnp.tanh(outputs[..., -1:])
        weights = jnp.concatenate([shares, further], axis=2)
        weights = jnp.moveaxis(weights, 2, 0) @ auditory_bands(_BANDS, self.size // 2 + 1)
        mean = estimates.mean(axis=0)
        # It can also move a little further from the damaged audio or back.
        moves = jnp.vstack([estimates, jnp.clip(0, low, high)[None]]) - mean[None]
        moves = jax.vmap(lambda x: spectra(x, self.size, self.size // 4))(moves)
        return jnp.clip(mean + waveform(jnp.sum(weights * moves, axis=0), self.size), low, high)
