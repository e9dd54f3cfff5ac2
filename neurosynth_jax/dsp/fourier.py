"""The short-time Fourier transform (STFT), its inverse, and the framing that both rest on."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import by_platform
from neurosynth_jax.dsp.arrays import check_axes, namespace
from neurosynth_jax.errors import check_range

_SAMPLES_PER_BLOCK = 2**20


def hamming(size: int) -> np.ndarray:
    """The periodic Hamming window."""
    return np.hamming(size + 1)[:-1]


def hann(size: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.hanning(size + 1)[:-1]


def tukey(size: int, share: float) -> np.ndarray:
    """A flat window, of which `share` is the two halves of a Hann window."""
    places = np.linspace(0, 1, size)
    return np.sin(np.pi / 2 * np.minimum(np.minimum(places, 1 - places) / (share / 2), 1)) ** 2


def overlap_frames(size: int, hop: int) -> int:
    """How many earlier frames reach into a frame."""
    return -(-size // hop) - 1


def frame(audio: Any, *, size: int, hop: int, center: bool = False) -> Any:
    """Every whole frame of [samples], as [frames, size]. `center` pads both ends with zeros."""
    check_axes("audio", audio, "samples")
    check_range("hop", hop, 1, 2**31)
    audio = namespace(audio).pad(audio, size // 2) if center else audio
    check_range("size", size, 1, len(audio), "samples")
    if isinstance(audio, np.ndarray):
        return np.lib.stride_tricks.sliding_window_view(audio, size)[::hop]
    return by_platform(
        audio,
        cpu=lambda audio: _frames_by_gather(audio, size, hop),
        default=lambda audio: _frames_by_slices(audio, size, hop),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _frames_by_gather(audio: jax.Array, size: int, hop: int) -> jax.Array:
    """On a CPU it fuses with what follows, where slices would each be copied."""
    starts = np.arange(0, len(audio) - size + 1, hop)
    return jax.vmap(
        lambda start: jax.lax.dynamic_slice_in_dim(audio, start, size, allow_negative_indices=False)
    )(starts)


def _frames_by_slices(audio: jax.Array, size: int, hop: int) -> jax.Array:
    """The same, with a far faster gradient."""
    count, overlap = 1 + (len(audio) - size) // hop, overlap_frames(size, hop)
    samples = (count + overlap) * hop
    hops = jnp.pad(audio[:samples], (0, max(samples - len(audio), 0))).reshape(-1, hop)
    return jnp.concatenate([hops[i : i + count] for i in range(overlap + 1)], axis=1)[:, :size]


@_frames_by_gather.defjvp
def _frames_jvp(size: int, hop: int, audio: Any, change: Any) -> tuple[jax.Array, jax.Array]:
    return _frames_by_slices(audio[0], size, hop), _frames_by_slices(change[0], size, hop)


def overlap_add(frames: Any, *, hop: int) -> Any:
    """Adds frame k of [frames, size] from sample k·hop on. The sum is a whole number of hops."""
    xp, overlap = namespace(frames), overlap_frames(frames.shape[1], hop)
    frames = xp.pad(frames, ((0, 0), (0, -frames.shape[1] % hop)))
    columns = enumerate(xp.split(frames, overlap + 1, axis=1))
    first, *rest = (xp.pad(column, ((i, overlap - i), (0, 0))) for i, column in columns)
    return sum(rest, first).ravel()


def stft(
    audio: jax.Array, *, size: int, hop: int, window: np.ndarray | None = None, center: bool = True
) -> jax.Array:
    """The short-time Fourier transform, unnormalised, as librosa computes it.

    Args:
        audio: [samples].
        size: Samples in a frame, and in its FFT.
        hop: Samples from one frame to the next.
        window: [size], a constant; by default the periodic Hann window.
        center: Frame k is centred on sample k·hop, with silence beyond both ends. Otherwise it
            starts there, and only whole frames count.

    Returns:
        Complex [frames, size // 2 + 1]. With `center` there are 1 + samples // hop frames.

    >>> dsp.stft(jnp.ones(1000), size=256, hop=100).shape
    (11, 129)
    """
    frames = frame(jnp.asarray(audio), size=size, hop=hop, center=center)
    return jnp.fft.rfft(frames * _window(window, size)[None])


def istft(
    spectrum: jax.Array,
    *,
    size: int,
    hop: int,
    length: int,
    window: np.ndarray | None = None,
    center: bool = True,
) -> jax.Array:
    """The inverse of `stft`, by weighted overlap-add (Griffin and Lim, 1984).

    Args:
        spectrum: Complex [frames, size // 2 + 1].
        size, hop, window: Those of `stft`.
        length: Samples of the result, which is cut or padded at its end.
        center: That of `stft`. Without it the frames count as part of an endless stream, so the
            audio fades in and out where their neighbours are missing.

    Returns:
        [length].

    >>> spectrum = dsp.stft(jnp.ones(1000), size=256, hop=64)
    >>> bool(jnp.allclose(dsp.istft(spectrum, size=256, hop=64, length=1000), 1, atol=1e-5))
    True
    """
    check_axes("spectrum", spectrum, "frames", size // 2 + 1)
    window = _window(window, size)
    frames = jax.lax.fft(jnp.asarray(spectrum, jnp.complex64), "IRFFT", (size,))
    audio = overlap_add(frames * window[None], hop=hop)
    if center:
        weights = overlap_add(jnp.tile(window**2, (len(frames), 1)), hop=hop)
    else:
        one_hop = np.pad(window**2, (0, -size % hop)).reshape(-1, hop).sum(axis=0)
        audio, weights = audio.reshape(-1, hop), one_hop[None]
    audio = (audio / jnp.maximum(weights, 1e-12)).ravel()[size // 2 * center :][:length]
    return jnp.pad(audio, (0, length - len(audio)))


def _window(window: np.ndarray | None, size: int) -> np.ndarray:
    window = hann(size) if window is None else window
    check_axes("window", window, size)
    return np.asarray(window, np.float32)


def power(spectrum: jax.Array) -> jax.Array:
    """The squared magnitude. Unlike that of `abs`, its gradient is defined at zero."""
    return spectrum.real**2 + spectrum.imag**2


def magnitude_blocks(
    audio: np.ndarray, *, window: np.ndarray, hop: int, reflect: bool = True
) -> Iterator[np.ndarray]:
    """The magnitudes of `stft` as consecutive float64 blocks, for measuring audio of any length.

    The audio is reflected at both ends, or else padded with silence.
    """
    padded = np.pad(audio, len(window) // 2, mode="reflect" if reflect else "constant")
    frames = frame(padded, size=len(window), hop=hop)
    count = max(_SAMPLES_PER_BLOCK // len(window), 1)
    for start in range(0, len(frames), count):
        yield np.abs(np.fft.rfft(frames[start : start + count] * window))


def level_blocks_db(
    audio: np.ndarray, *, size: int, hop: int, floor_db: float
) -> Iterator[np.ndarray]:
    """`magnitude_blocks` under a Hamming window, in dB against a full-scale sine."""
    window = hamming(size)
    for block in magnitude_blocks(audio, window=window, hop=hop):
        yield 20 * np.log10(np.maximum(block * 2 / window.sum(), 10 ** (floor_db / 20)))
