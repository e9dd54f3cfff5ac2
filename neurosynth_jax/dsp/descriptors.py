"""Descriptors of frames of audio. All are differentiable, with finite gradients on silence."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp import hearing
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.dsp.spectra import hann

NAMES = ("loudness", "centroid", "bandwidth", "sharpness", "boominess")
_FAINTEST_POWER = 1e-16


def describe(frames: jax.Array, *, sample_rate: int) -> dict[str, jax.Array]:
    """Each of `NAMES` for [frames, window].

    Loudness is the RMS in dBFS. It, the centroid and the bandwidth (both in Hz) are librosa's,
    except that digital silence has the flat spectrum of the faintest noise.
    """
    size = frames.shape[1]
    window = hann(size).astype(np.float32)
    spectrum = jnp.fft.rfft(frames * window[None])
    power = spectrum.real**2 + spectrum.imag**2 + _FAINTEST_POWER
    shares = jnp.sqrt(power) / jnp.sqrt(power).sum(axis=1, keepdims=True)
    hz = np.fft.rfftfreq(size, 1 / sample_rate).astype(np.float32)[None]
    centroid = jnp.sum(shares * hz, axis=1)
    mean_square = jnp.maximum(jnp.mean(frames**2, axis=1), 10 ** (SILENCE_DB / 10))
    heard = hearing.specific_loudness(
        power * (2 / size / np.sum(window**2)), sample_rate=sample_rate
    )
    return {
        "loudness": jnp.log(mean_square) * (10 / math.log(10)),
        "centroid": centroid,
        "bandwidth": jnp.sqrt(jnp.sum(shares * (hz - centroid[:, None]) ** 2, axis=1)),
        "sharpness": hearing.sharpness(heard),
        "boominess": hearing.boominess(heard),
    }
