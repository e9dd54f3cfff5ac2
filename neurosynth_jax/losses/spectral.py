"""The multi-scale spectral loss (Engel et al., DDSP, 2020)."""

import math
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np

_FLOOR = 1e-5
_OVERLAP = 4


def ddsp_sizes(sample_rate: int) -> tuple[int, ...]:
    """DDSP's FFT sizes, 2048 down to 64 at 16 kHz, and about as long in time at other rates."""
    longest = 2 ** round(math.log2(0.128 * sample_rate))
    return tuple(longest >> halvings for halvings in range(6))


def stft_power(audio: jax.Array, window: np.ndarray) -> jax.Array:
    """Squared magnitudes [frames, bins], at a hop of a quarter window, padded at the end."""
    hop = len(window) // _OVERLAP
    frames = math.ceil(len(audio) / hop)
    hops = jnp.pad(audio, (0, (frames + _OVERLAP - 1) * hop - len(audio))).reshape(-1, hop)
    # Slices, whose gradient is faster than a gather's.
    framed = jnp.concatenate([hops[i : i + frames] for i in range(_OVERLAP)], axis=1)
    spectrum = jnp.fft.rfft(framed * window[None].astype(np.float32))
    return spectrum.real**2 + spectrum.imag**2


def _magnitudes(audio: jax.Array, size: int) -> jax.Array:
    # Floored under the root, so that the gradient is finite on silence.
    return jnp.sqrt(jnp.maximum(stft_power(audio, np.hanning(size + 1)[:-1]), _FLOOR**2))


def multi_scale_spectral(
    estimate: jax.Array, target: jax.Array, *, sizes: Sequence[int]
) -> jax.Array:
    """The sum over FFT sizes of the mean L1 distances of magnitude and of ln magnitude.

    For [samples] audio: Hann windows, a hop of a quarter, padded at the end, unnormalised.
    """
    chex.assert_equal_shape([estimate, target])
    total = jnp.zeros(())
    for size in sizes:
        ours, theirs = _magnitudes(estimate, size), _magnitudes(target, size)
        total += jnp.mean(jnp.abs(ours - theirs)) + jnp.mean(jnp.abs(jnp.log(ours / theirs)))
    return total
