"""The multi-scale spectral losses of DDSP (Engel et al., 2020) and of RAVE."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.arrays import check_axes
from neurosynth_jax.dsp.fourier import hann, power, stft
from neurosynth_jax.errors import UserError
from neurosynth_jax.losses.waveform import as_pair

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
    padded = jnp.pad(audio, (0, (frames - 1) * hop + len(window) - len(audio)))
    return power(stft(padded, size=len(window), hop=hop, window=window, center=False))


def _check_sizes(sizes: Sequence[int]) -> None:
    if min(sizes, default=0) < _OVERLAP:
        raise UserError(f"sizes is {sizes}: give one or more, each of at least {_OVERLAP} samples")


def _magnitudes(audio: jax.Array, size: int) -> jax.Array:
    # Floored under the root, so that the gradient is finite on silence.
    return jnp.sqrt(jnp.maximum(stft_power(audio, hann(size)), _FLOOR**2))


def multi_scale_spectral(
    estimate: jax.Array,
    target: jax.Array,
    *,
    sizes: Sequence[int] = (2048, 1024, 512, 256, 128, 64),
) -> jax.Array:
    """The sum over FFT sizes of the mean L1 distances of magnitude and of ln magnitude.

    It is the loss of DDSP (Engel et al., 2020): Hann windows, a hop of a quarter, unnormalised,
    and padded at the end. Magnitudes under 1e-5 count as that.

    Args:
        estimate, target: [samples].
        sizes: Of the FFTs, in samples. The default is DDSP's, for 16 kHz.

    >>> float(losses.multi_scale_spectral(jnp.ones(4000), jnp.ones(4000)))
    0.0
    """
    check_axes("target", target, "samples")
    _check_sizes(sizes)
    estimate, target = as_pair(estimate, target)
    total = jnp.zeros((), jnp.float32)
    for size in sizes:
        ours, theirs = _magnitudes(estimate, size), _magnitudes(target, size)
        total += jnp.mean(jnp.abs(ours - theirs)) + jnp.mean(jnp.abs(jnp.log(ours / theirs)))
    return total


def band_divergence(estimate: jax.Array, target: jax.Array, *, size: int) -> jax.Array:
    """The mean Itakura-Saito divergence of the power in half-octave bands, for two [samples].

    It is least at the mean power of what cannot be predicted, where a distance between
    logarithms is least at the median, and so leaves the treble too quiet.
    """
    octaves = np.log2(np.maximum(np.arange(size // 2 + 1), 1) / (size / 2))
    centres = np.arange(-7, 0, 0.5)
    bands = np.maximum(1 - 2 * np.abs(octaves[:, None] - centres[None]), 0).astype(np.float32)
    ours, theirs = (stft_power(x, hann(size)) @ bands + _FLOOR**2 for x in (estimate, target))
    ours, theirs = (jnp.log(_sums_of_frames(x)) for x in (ours, theirs))
    excess = theirs - ours
    # Straight from 10 dB on, so that one stray sound cannot rule a step.
    bounded = jnp.minimum(excess, math.log(10))
    return jnp.mean(jnp.exp(bounded) * (1 + excess - bounded) - excess - 1)


def _sums_of_frames(frames: jax.Array, count: int = 8) -> jax.Array:
    padded = jnp.pad(frames, ((0, -len(frames) % count), (0, 0)))
    return padded.reshape(-1, count, frames.shape[1]).sum(axis=1)


def centred_magnitudes(audio: jax.Array, size: int, *, floor: float) -> jax.Array:
    """[examples, frames, bins] of [examples, samples]: Hann, a hop of a quarter, over √size."""
    window = hann(size) / math.sqrt(size)
    padded = jnp.pad(audio, ((0, 0), (size // 2, 0)))
    squares = jax.vmap(lambda one: stft_power(one, window))(padded)
    return jnp.sqrt(squares[:, : audio.shape[1] // (size // _OVERLAP) + 1] + floor**2)


def rave_distance(
    estimate: jax.Array,
    target: jax.Array,
    *,
    sizes: Sequence[int] = (2048, 1024, 512, 256, 128),
    floor: float = 1e-7,
    bass_emphasis: float = 0,
    axis_name: str | None = None,
) -> jax.Array:
    """The sum over FFT sizes of ‖X − Y‖/‖X‖ and mean |ln X − ln Y| (Caillon and Esling, 2021).

    Args:
        estimate, target: [samples]; or [examples, samples], and then the norms span the batch.
        sizes: Of the FFTs, in samples.
        floor: The least magnitude, which keeps the logarithm finite.
        bass_emphasis: The mean weights each bin by its frequency to the power of minus this,
            down to a hundredth of Nyquist. At 1, octaves count about alike.
        axis_name: Of a `pmap` whose devices the norms span too.

    >>> round(float(losses.rave_distance(jnp.ones(4096), jnp.ones(4096))), 3)
    0.0
    """
    _check_sizes(sizes)
    estimate, target = jnp.atleast_2d(*as_pair(estimate, target))
    total = jnp.zeros((), jnp.float32)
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
