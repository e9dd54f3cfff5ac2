"""Noise through a filter that changes at every frame (Engel et al., DDSP, 2020).

The transforms are matrix products, which are as fast at these sizes and can be exported.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp._dft import irfft
from neurosynth_jax.dsp.arrays import as_float32, as_signal, check_axes, zeros
from neurosynth_jax.errors import check_count, check_range

UNIFORM_POWER = 1 / 3  # Of noise that is uniform in [−1, 1).
SPECTRAL_OVERLAP = 4


def filtered_noise(key: jax.Array, magnitudes: jax.Array, *, hop: int) -> jax.Array:
    """White noise through a filter that changes at every frame (Engel et al., DDSP, 2020).

    Args:
        key: Draws the noise, which is uniform in [−1, 1): gains of 1 give a mean square of 1/3.
        magnitudes: [frames, bands], the filter's linear gain at even steps from 0 Hz to Nyquist.
        hop: Samples in a frame. Frame k filters the noise from sample k·hop on.

    Returns:
        [frames · hop].

    >>> dsp.filtered_noise(jax.random.key(0), jnp.ones((250, 65)), hop=64).shape
    (16000,)
    """
    check_axes("magnitudes", magnitudes, "frames", "bands")
    check_count("hop", hop)
    white = jax.random.uniform(key, (len(magnitudes), hop), jnp.float32, minval=-1, maxval=1)
    return filter_without_delay(magnitudes, white)


def filter_without_delay(magnitudes: jax.Array, noise: jax.Array) -> jax.Array:
    """`filtered_noise` of given noise [frames, hop]."""
    bands = magnitudes.shape[1]
    silence = filtered_noise_init(bands=bands, hop=noise.shape[1])
    tail, audio = filtered_noise_step(silence, magnitudes, noise)
    return jnp.concatenate([audio, tail])[delay_samples(bands) :][: noise.size]


def filtered_noise_init(*, bands: int, hop: int) -> jax.Array:
    """The silent state before the first `filtered_noise_step`.

    >>> dsp.filtered_noise_init(bands=65, hop=64).shape
    (128,)
    """
    check_range("the number of bands", bands, 2, 2**16)
    check_count("hop", hop)
    return zeros((_hops_spanned(bands, hop) - 1) * hop)


def delay_samples(bands: int) -> int:
    return bands - 1


def filtered_noise_step(
    tail: jax.Array, magnitudes: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`filtered_noise` block by block: the next state, and audio [frames · hop].

    The audio lags the noise by bands − 1 samples.

    Args:
        tail: The state, which is what earlier frames still add.
        magnitudes: [frames, bands].
        noise: [frames, hop], white, such as an instrument's `step` is given.

    >>> tail = dsp.filtered_noise_init(bands=65, hop=64)
    >>> noise = jax.random.uniform(jax.random.key(0), (4, 64), minval=-1, maxval=1)
    >>> tail, block = dsp.filtered_noise_step(tail, jnp.ones((4, 65)), noise)
    >>> block.shape
    (256,)
    """
    noise = as_signal("noise", noise, len(magnitudes), "hop")
    hop = noise.shape[1]
    to_gains, analysis, synthesis = _transforms(magnitudes.shape[1], hop)
    gains = as_float32(magnitudes) @ to_gains
    filtered = (noise @ analysis * jnp.concatenate([gains, gains], axis=1)) @ synthesis
    return _overlap_add(tail, filtered, hop)


def noise_power(magnitudes: jax.Array) -> jax.Array:
    """The mean square [frames] that `filtered_noise_step` makes of uniform noise."""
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


def spectral_noise_init(*, hop: int) -> jax.Array:
    """The silent state before the first `spectral_noise_step`."""
    return zeros((SPECTRAL_OVERLAP - 1) * hop)


def spectral_noise_step(
    tail: jax.Array, magnitudes: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Noise drawn as spectra, which is cheap at any resolution: the next state, and audio.

    Each frame is four hops under a Hann window, so the audio [frames · hop] lags by two hops.
    Gains of 1 give a mean square of 1/3, as in `filtered_noise`.

    Args:
        tail: The state, which is what earlier frames still add.
        magnitudes: [frames, 2·hop + 1], at even steps from 0 Hz to Nyquist.
        noise: [frames, 2·(2·hop + 1)], uniform in [−1, 1): real parts, then imaginary ones.
    """
    bins = magnitudes.shape[1]
    size = 2 * (bins - 1)
    spectra = jax.lax.complex(magnitudes * noise[:, :bins], magnitudes * noise[:, bins:])
    window = np.hanning(size + 1)[:-1] * np.sqrt(size / 3)
    grains = irfft(spectra, size) * window.astype(np.float32)[None]
    return _overlap_add(tail, grains, size // SPECTRAL_OVERLAP)


def _overlap_add(tail: jax.Array, grains: jax.Array, hop: int) -> tuple[jax.Array, jax.Array]:
    frames, spanned = len(grains), len(tail) // hop + 1
    audio = jnp.pad(tail, (0, frames * hop))
    for index in range(spanned):
        part = grains[:, index * hop : (index + 1) * hop].reshape(-1)
        audio += jnp.pad(part, (index * hop, (spanned - 1 - index) * hop))
    return audio[frames * hop :], audio[: frames * hop]
