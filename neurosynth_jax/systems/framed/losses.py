"""The loss of one stretch, which both inversion and training descend."""

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import dsp, losses, parts
from neurosynth_jax.dsp.fourier import power, tukey
from neurosynth_jax.dsp.mel import band_means
from neurosynth_jax.systems.framed.settings import SPAN

_SHARES = {1024: 0.7, 256: 0.3}  # Of the spectral distance, by the size of its spectra.
_FLOOR = 10 ** (-83 / 10)  # The power, against a full-scale sine's, under which little counts.
# The first layer has matched the waveform, so whatever is added costs SNR. A dB of it must buy
# this many dB of spectral distance. Training asks for less, so that the layers have work to learn.
TRAINING_SNR_WEIGHT, ENCODING_SNR_WEIGHT = 0.45, 2.5
_AUDITORY_BANDS = {2048: 160, 1024: 96, 512: 56, 128: 20}  # By the size of the spectra.
_AUDITORY_FLOOR = 1e-10


def _levels_db(audio: jax.Array, size: int) -> jax.Array:
    taper = tukey(SPAN, 0.1).astype(np.float32)  # A cut edge would leak over every bin.
    spectra = dsp.stft(audio * taper, size=size, hop=size // 2)
    return 10 * jnp.log10(power(spectra) * (4 / size) ** 2 + _FLOOR)


def stretch_loss(
    estimate: jax.Array, target: jax.Array, *, snr_weight: float = TRAINING_SNR_WEIGHT
) -> jax.Array:
    """The log-spectral distance of two [SPAN] signals plus the level of their difference, in dB."""
    error = losses.waveform_error(estimate, target) / SPAN
    total = snr_weight * 10 * jnp.log10(1 + error / _FLOOR)
    for size, share in _SHARES.items():
        squares = (_levels_db(estimate, size) - _levels_db(target, size)) ** 2
        total += share * jnp.mean(jnp.sqrt(squares.mean(axis=1) + 1))
    return total


def auditory_loss(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """The RMS distance of two [SPAN] signals' levels in the ear's bands, in dB."""
    taper, total = tukey(SPAN, 0.05).astype(np.float32), jnp.zeros(())
    for size, bands in _AUDITORY_BANDS.items():
        spectra = (dsp.stft(x * taper, size=size, hop=size // 4) for x in (estimate, target))
        ours, theirs = (band_means(power(x), bands) / size + _AUDITORY_FLOOR for x in spectra)
        total += jnp.sqrt(jnp.mean((10 * jnp.log10(ours / theirs)) ** 2) + 0.01)
    return total / len(_AUDITORY_BANDS)


parts.register_part("framed_distance", stretch_loss)
parts.register_part("auditory_distance", auditory_loss)
