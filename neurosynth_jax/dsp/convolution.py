"""Reverberation by convolution, with a learned or a stock impulse response."""

import math
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp import noise
from neurosynth_jax.dsp._dft import irfft, rfft
from neurosynth_jax.dsp.arrays import as_signal
from neurosynth_jax.dsp.blocks import BlockReader

_STOCK_DECAY_SECONDS = (2.0, 0.6)  # To −60 dB, at 0 Hz and from 8 kHz up.
_STOCK_PREDELAY_SECONDS = 0.012
_STOCK_BANDS, _STOCK_HOP = 33, 32
_SHORTEST_BLOCK = 2**16


def reverb(audio: jax.Array, response: jax.Array) -> jax.Array:
    """Convolves audio with an impulse response, by FFT (Engel et al., DDSP, 2020).

    Args:
        audio: [samples]. What rings on past its end is cut, so pad it to hear that.
        response: [taps]. Its first tap is the gain of the direct sound.

    Returns:
        [samples].

    >>> dsp.reverb(jnp.array([1.0, 1.0, 1.0]), jnp.array([2.0, 1.0])).round().tolist()
    [2.0, 3.0, 3.0]
    """
    audio, response = as_signal("audio", audio, "samples"), as_signal("response", response, "taps")
    return convolve(audio, response)[: len(audio)]


def convolve(audio: jax.Array, response: jax.Array) -> jax.Array:
    """The whole convolution, [samples + taps − 1]."""
    length = len(audio) + len(response) - 1
    # Three quarters of a power of two is as quick a size, and pads less.
    power = 2 ** math.ceil(math.log2(length))
    size = power * 3 // 4 if power * 3 // 4 >= length else power
    product = rfft(audio, size) * rfft(response, size)
    return irfft(product, size)[:length]


def noise_response(magnitudes: jax.Array, white: jax.Array) -> jax.Array:
    """The echoes of a room as filtered noise, from [frames, bands] and [frames, hop].

    Noise cannot colour a sound coherently, so a model cannot hide its timbre in it. The first
    tap, where the direct sound belongs, is zero.
    """
    return noise.filter_without_delay(magnitudes, white).at[0].set(0)


def stock_response(*, sample_rate: int) -> jax.Array:
    """The echoes of a plain hall whose highs die first, with unit energy."""
    frames = math.ceil(_STOCK_DECAY_SECONDS[0] * sample_rate / _STOCK_HOP)
    seconds = np.arange(frames)[:, None] * _STOCK_HOP / sample_rate
    band_hz = np.linspace(0, sample_rate / 2, _STOCK_BANDS)
    decay_seconds = np.interp(band_hz, (0, 8000), _STOCK_DECAY_SECONDS)[None]
    magnitudes = 1e-3 ** (seconds / decay_seconds) * (seconds >= _STOCK_PREDELAY_SECONDS)
    white = np.random.default_rng(0).uniform(-1, 1, (frames, _STOCK_HOP))
    response = jax.jit(noise_response)(magnitudes, white)
    return response / jnp.linalg.norm(response)


def convolve_blocks(blocks: Iterable[np.ndarray], response: np.ndarray) -> Iterator[np.ndarray]:
    """Convolves consecutive blocks as one signal, and cuts what rings on past its end."""
    size = max(len(response), _SHORTEST_BLOCK)
    ringing = np.zeros(len(response) - 1, np.float32)
    reader = BlockReader(blocks)
    while len(block := reader.take(size)):
        whole = np.array(jax.jit(convolve)(np.pad(block, (0, size - len(block))), response))
        whole[: len(ringing)] += ringing
        ringing = whole[size:]
        yield whole[: len(block)]
