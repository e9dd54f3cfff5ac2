"""The short-time Fourier transform (STFT), its inverse, and the framing that both rest on."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import by_platform
from neurosynth_jax.dsp._dft import irfft, rfft
from neurosynth_jax.dsp.arrays import as_float32, as_signal, check_axes, check_signal, namespace
from neurosynth_jax.errors import UserError, check_count, check_range

_SAMPLES_PER_BLOCK = 2**20
# Of a window's greatest square. Under less, float32 cannot give a sample back.
_LEAST_WEIGHT = 1e-5
# Likewise. Dividing by less would amplify what does not fit between frames into a spike.
SAFE_WEIGHT = 1 / 6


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


def frame(audio: Any, *, size: int, hop: int) -> Any:
    """Every whole frame of [samples], as [frames, size]."""
    check_axes("audio", audio, "samples")
    check_range("hop", hop, 1, 2**31)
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
    """Frames audio by a gather, which a CPU fuses with what follows; slices are each copied."""
    starts = np.arange(0, len(audio) - size + 1, hop)
    return jax.vmap(
        lambda start: jax.lax.dynamic_slice_in_dim(audio, start, size, allow_negative_indices=False)
    )(starts)


def _frames_by_slices(audio: jax.Array, size: int, hop: int) -> jax.Array:
    """Frames audio by slices, whose gradient is far faster than a gather's."""
    count, overlap = 1 + (len(audio) - size) // hop, overlap_frames(size, hop)
    samples = (count + overlap) * hop
    hops = jnp.pad(audio[:samples], (0, max(samples - len(audio), 0))).reshape(-1, hop)
    return jnp.concatenate([hops[i : i + count] for i in range(overlap + 1)], axis=1)[:, :size]


@_frames_by_gather.defjvp
def _frames_jvp(size: int, hop: int, audio: Any, audio_dot: Any) -> tuple[jax.Array, jax.Array]:
    return _frames_by_slices(audio[0], size, hop), _frames_by_slices(audio_dot[0], size, hop)


def overlap_add(frames: Any, *, hop: int) -> Any:
    """Adds frame k of [frames, size] from sample k·hop on. The sum is a whole number of hops."""
    xp, overlap = namespace(frames), overlap_frames(frames.shape[1], hop)
    frames = xp.pad(frames, ((0, 0), (0, -frames.shape[1] % hop)))
    columns = enumerate(xp.split(frames, overlap + 1, axis=1))
    first, *rest = (xp.pad(column, ((i, overlap - i), (0, 0))) for i, column in columns)
    return sum(rest, first).ravel()


def centred_frames(audio: Any, *, size: int, hop: int, window: Any = None) -> jax.Array:
    """The frames of `stft`, before the window is applied."""
    audio, window = as_signal("audio", audio, "samples"), checked_window(window, size, hop)
    # Hann's reach bounds every window's, so that tracing a usual one does not change the count.
    known = [hann(size), window] if isinstance(window, np.ndarray) else [hann(size)]
    reach = min(np.flatnonzero(w**2 >= _LEAST_WEIGHT * np.max(w**2))[-1] for w in known)
    last_start = (len(audio) - size % 2) // hop * hop
    unheard = max(size // 2 + len(audio) - 1 - last_start - int(reach), 0)
    padded = jnp.pad(audio, (size // 2, size // 2 + unheard + -unheard % hop))
    return frame(padded, size=size, hop=hop)


def stft(
    audio: jax.Array, *, size: int, hop: int, window: Any = None, center: bool = True
) -> jax.Array:
    """The short-time Fourier transform, unnormalised, as librosa computes it.

    Args:
        audio: [samples].
        size: Samples in a frame, and in its FFT.
        hop: Samples from one frame to the next. The windows must leave no gaps.
        window: [size]; by default the periodic Hann window.
        center: Frame k is centred on sample k·hop, with silence beyond both ends. Otherwise it
            starts there, and only whole frames count.

    Returns:
        Complex [frames, size // 2 + 1]. With `center` there are 1 + samples // hop frames, and
        one more if the last samples would lie at a window's very edge or beyond it. That takes a
        hop of about half the size, or more.

    >>> dsp.stft(jnp.ones(1000), size=256, hop=100).shape
    (11, 129)
    """
    window = checked_window(window, size, hop)
    if center:
        frames = centred_frames(audio, size=size, hop=hop, window=window)
    else:
        frames = frame(jnp.asarray(as_signal("audio", audio, "samples")), size=size, hop=hop)
    return rfft(frames * window[None])


def istft(
    spectrum: jax.Array,
    *,
    size: int,
    hop: int,
    length: int,
    window: Any = None,
    center: bool = True,
) -> jax.Array:
    """The inverse of `stft`, by weighted overlap-add (Griffin and Lim, 1984).

    A spectrum that `stft` made comes back whole. One that was edited fades where the windows
    barely reach, as far as its frames disagree, where the plain formula would give spikes.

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
    check_signal("spectrum", np.real(spectrum))
    check_count("length", length)
    window = checked_window(window, size, hop)
    frames = irfft(jnp.asarray(spectrum, jnp.complex64), size)
    is_safe = isinstance(window, np.ndarray) and _is_safe(
        window, hop, beyond=length - (len(frames) - 1) * hop if center else 0
    )
    floor = None if is_safe else _disagreement(frames, window, hop)
    return weighted_overlap_add(frames, window, hop=hop, floor=floor, center=center, length=length)


def weighted_overlap_add(
    frames: jax.Array, window: Any, *, hop: int, floor: Any, length: int, center: bool = True
) -> jax.Array:
    """`istft` of [frames, size]. It divides by at least `floor` of the window's greatest square."""
    audio = overlap_add(frames * window[None], hop=hop)
    if center:
        weights = overlap_add(jnp.tile(window**2, (len(frames), 1)), hop=hop)
    else:
        audio, weights = audio.reshape(-1, hop), _steady_weights(window, hop)[None]
    least = 1e-12 if floor is None else (floor + 1e-12) * (window**2).max()
    audio = (audio / jnp.maximum(weights, least)).ravel()[len(window) // 2 * center :][:length]
    return jnp.pad(audio, (0, length - len(audio)))


def _steady_weights(window: Any, hop: int) -> Any:
    """[hop]: the sum of the squared windows over each sample, away from the ends."""
    return namespace(window).pad(window**2, (0, -len(window) % hop)).reshape(-1, hop).sum(axis=0)


def _is_safe(window: np.ndarray, hop: int, *, beyond: int) -> bool:
    """Whether no weight is faint, up to so many samples `beyond` the last frame's centre."""
    tail = window[len(window) // 2 :][: max(beyond, 0)]
    return np.append(_steady_weights(window, hop), tail**2).min() >= SAFE_WEIGHT * np.max(window**2)


def _disagreement(frames: jax.Array, window: Any, hop: int) -> jax.Array:
    """The weight under which the frames' misfit would grow to a quarter of their peak."""
    frames, window = jax.lax.stop_gradient((frames, jnp.asarray(window)))
    audio, weights = (
        overlap_add(x * window[None], hop=hop) for x in (frames, jnp.tile(window, (len(frames), 1)))
    )
    fitted = frame(audio / jnp.maximum(weights, 1e-30), size=len(window), hop=hop)[: len(frames)]
    misfit = jnp.abs(frames - fitted * window[None]).max() / (jnp.abs(frames).max() + 1e-30)
    return jnp.minimum((4 * misfit) ** 2, SAFE_WEIGHT)


def checked_window(window: Any, size: int, hop: int) -> Any:
    """As float32, and as NumPy unless it is traced. Refuses one that leaves samples out."""
    check_count("size", size, least=2)
    check_range("hop", hop, 1, size, "samples, which is the size")
    window = hann(size) if window is None else window
    check_axes("window", window, size)
    if isinstance(window, jax.core.Tracer):
        return as_float32(window)
    window = np.asarray(window, np.float32)
    if _steady_weights(window, hop).min() <= _LEAST_WEIGHT * np.max(window**2):
        raise UserError(
            f"hop is {hop}, at which this window of {size} leaves samples out: "
            "use a smaller hop or a wider window"
        )
    return window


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
