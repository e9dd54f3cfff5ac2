"""Descriptors of frames of audio. All are differentiable, with finite gradients on silence."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp import hearing
from neurosynth_jax.dsp._dft import rfft
from neurosynth_jax.dsp.arrays import check_rate
from neurosynth_jax.dsp.fourier import centred_frames, hann
from neurosynth_jax.dsp.fourier import power as power_of
from neurosynth_jax.dsp.loudness import SILENCE_DB

NAMES = ("loudness", "centroid", "bandwidth", "sharpness", "boominess")
_FAINTEST_POWER = 1e-16


def spectral_centroid(audio: jax.Array, *, sample_rate: int, size: int, hop: int) -> jax.Array:
    """Brightness: the mean frequency in Hz, weighted by magnitude, as librosa computes it.

    Maps [samples] to [frames], for the frames of `stft`. Silence has that of white noise.

    >>> tone = jnp.sin(2 * jnp.pi * 1000 * jnp.arange(4000) / 16_000)
    >>> round(float(dsp.spectral_centroid(tone, sample_rate=16_000, size=512, hop=128)[9]), -2)
    1000.0
    """
    return _curve("centroid", audio, sample_rate, size, hop)


def spectral_bandwidth(audio: jax.Array, *, sample_rate: int, size: int, hop: int) -> jax.Array:
    """The spectrum's standard deviation in Hz around its centroid, as librosa computes it.

    Maps [samples] to [frames], for the frames of `stft`.

    >>> dsp.spectral_bandwidth(jnp.ones(1280), sample_rate=16_000, size=512, hop=128).shape
    (11,)
    """
    return _curve("bandwidth", audio, sample_rate, size, hop)


def sharpness(audio: jax.Array, *, sample_rate: int, size: int, hop: int) -> jax.Array:
    """How piercing a sound is (Fastl and Zwicker, 2007), on AudioCommons' scale of about 0 to 100.

    Maps [samples] to [frames], for the frames of `stft`. An RMS of 1 counts as 100 dB of pressure.

    >>> dsp.sharpness(jnp.ones(1280), sample_rate=16_000, size=512, hop=128).shape
    (11,)
    """
    return _curve("sharpness", audio, sample_rate, size, hop)


def boominess(audio: jax.Array, *, sample_rate: int, size: int, hop: int) -> jax.Array:
    """How much the bass booms (Hatano and Hashimoto, 2000), on the scale of `sharpness`.

    Maps [samples] to [frames], for the frames of `stft`.

    >>> dsp.boominess(jnp.ones(1280), sample_rate=16_000, size=512, hop=128).shape
    (11,)
    """
    return _curve("boominess", audio, sample_rate, size, hop)


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4))  # Compiling drops the other descriptors.
def _curve(name: str, audio: jax.Array, sample_rate: int, size: int, hop: int) -> jax.Array:
    check_rate(sample_rate)
    return describe(centred_frames(audio, size=size, hop=hop), sample_rate=sample_rate)[name]


def describe(frames: jax.Array, *, sample_rate: int) -> dict[str, jax.Array]:
    """Each of `NAMES` for [frames, window].

    Loudness is the RMS in dBFS. It, the centroid and the bandwidth (both in Hz) are librosa's,
    except that digital silence has the flat spectrum of the faintest noise.
    """
    size = frames.shape[1]
    window = hann(size).astype(np.float32)
    spectrum = rfft(frames * window[None])
    power = power_of(spectrum) + _FAINTEST_POWER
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
