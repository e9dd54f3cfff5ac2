"""Noise through a filter that changes at every frame (Engel et al., DDSP, 2020).

The transforms are matrix products, which are as fast at these sizes and can be exported.
"""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np

UNIFORM_POWER = 1 / 3  # Of noise that is uniform in [−1, 1).


def silent_tail(*, bands: int, hop: int) -> jax.Array:
    """The state before the first frame."""
    return jnp.zeros((_hops_spanned(bands, hop) - 1) * hop)


def delay_samples(bands: int) -> int:
    return bands - 1


def filtered_noise(
    tail: jax.Array, magnitudes: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next tail, and audio [frames · hop] that lags the noise by `delay_samples`.

    Args:
        tail: What earlier frames still add.
        magnitudes: [frames, bands], the filter's gain at even steps from 0 Hz to Nyquist.
        noise: [frames, hop], white.
    """
    chex.assert_equal_shape_prefix([magnitudes, noise], 1)
    frames, hop = noise.shape
    to_gains, analysis, synthesis = _transforms(magnitudes.shape[1], hop)
    gains = magnitudes @ to_gains
    filtered = (noise @ analysis * jnp.concatenate([gains, gains], axis=1)) @ synthesis
    spanned = len(tail) // hop + 1
    audio = jnp.pad(tail, (0, frames * hop))
    for index in range(spanned):
        part = filtered[:, index * hop : (index + 1) * hop].reshape(-1)
        audio += jnp.pad(part, (index * hop, (spanned - 1 - index) * hop))
    return audio[frames * hop :], audio[: frames * hop]


def noise_power(magnitudes: jax.Array) -> jax.Array:
    """The mean square [frames] that `filtered_noise` makes of uniform noise."""
    responses = magnitudes @ _responses(magnitudes.shape[1]).astype(np.float32)
    return UNIFORM_POWER * jnp.sum(responses**2, axis=1)


def _hops_spanned(bands: int, hop: int) -> int:
    return 1 + -(-2 * (bands - 1) // hop)


def _responses(bands: int) -> np.ndarray:
    """[bands, taps]: each band's zero-phase impulse response, centred under a Hann window."""
    taps = 2 * (bands - 1)
    centred = np.roll(np.fft.irfft(np.eye(bands)), delay_samples(bands), axis=1)
    return centred * np.hanning(taps + 1)[:-1]


@functools.cache
def _transforms(bands: int, hop: int) -> tuple[np.ndarray, ...]:
    """Bands to gains per bin, samples to (real, imaginary) bins, and those back to samples."""
    size = _hops_spanned(bands, hop) * hop
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * delay_samples(bands))
    to_gains = (np.fft.rfft(_responses(bands), size) / delay).real
    spectra = np.fft.rfft(np.eye(hop), size) * delay
    bins = np.eye(len(delay))
    analysis = np.concatenate([spectra.real, spectra.imag], axis=1)
    synthesis = np.fft.irfft(np.concatenate([bins, 1j * bins]), size)
    return tuple(matrix.astype(np.float32) for matrix in (to_gains, analysis, synthesis))
