"""The multi-scale spectral losses of DDSP (Engel et al., 2020) and of RAVE."""

import math
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.spectra import hann
from neurosynth_jax.dsp.stft import frames_of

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
    padded = jnp.pad(audio, (0, (frames + _OVERLAP - 1) * hop - len(audio)))
    framed = frames_of(padded, size=len(window), hop=hop)
    spectrum = jnp.fft.rfft(framed * window[None].astype(np.float32))
    return spectrum.real**2 + spectrum.imag**2


def _magnitudes(audio: jax.Array, size: int) -> jax.Array:
    # Floored under the root, so that the gradient is finite on silence.
    return jnp.sqrt(jnp.maximum(stft_power(audio, hann(size)), _FLOOR**2))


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


def centred_magnitudes(audio: jax.Array, size: int, *, floor: float) -> jax.Array:
    """[examples, frames, bins] of [examples, samples]: Hann, a hop of a quarter, over √size."""
    window = hann(size) / math.sqrt(size)
    padded = jnp.pad(audio, ((0, 0), (size // 2, 0)))
    power = jax.vmap(lambda one: stft_power(one, window))(padded)
    return jnp.sqrt(power[:, : audio.shape[1] * _OVERLAP // size + 1] + floor**2)


def rave_distance(
    estimate: jax.Array,
    target: jax.Array,
    *,
    sizes: Sequence[int],
    floor: float = 1e-7,
    bass_emphasis: float = 0,
    axis_name: str | None = None,
) -> jax.Array:
    """The sum over FFT sizes of ‖X − Y‖/‖X‖ and mean |ln X − ln Y| (Caillon and Esling, 2021).

    For [examples, samples]. The norms span the batch, over all devices of `axis_name`. The mean
    weights each bin by its frequency to the power of minus `bass_emphasis`, down to a hundredth
    of Nyquist: at 1, octaves count about alike.
    """
    chex.assert_equal_shape([estimate, target])
    total = jnp.zeros(())
    for size in sizes:
        ours, theirs = (centred_magnitudes(x, size, floor=floor) for x in (estimate, target))
        squares = jnp.stack([jnp.sum((ours - theirs) ** 2), jnp.sum(theirs**2)])
        error, whole = jnp.sqrt(
            (jax.lax.psum(squares, axis_name) if axis_name else squares) + 1e-20
        )
        weights = np.linspace(0.01, 1.01, ours.shape[2], dtype=np.float32) ** -bass_emphasis
        weights = weights[None, None] / weights.mean()
        total += error / whole + jnp.mean(weights * jnp.abs(jnp.log(ours / theirs)))
    return total
