"""Griffin-Lim. So that it exports, it holds a spectrum as real `parts`: [2, frames, bins]."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp._dft import irfft
from neurosynth_jax.dsp.arrays import as_signal
from neurosynth_jax.dsp.fourier import SAFE_WEIGHT, checked_window, stft, weighted_overlap_add
from neurosynth_jax.errors import check_count

_MOMENTUM = 0.9
_TINY = 1e-24


def griffin_lim(
    magnitudes: jax.Array, *, size: int, hop: int, length: int | None = None, iterations: int = 32
) -> jax.Array:
    """Audio whose `stft` has nearly these magnitudes, starting from fixed random phases.

    This is the fast form of Perraudin, Balazs and Søndergaard (2013). Magnitudes say little of
    samples that the windows barely reach, such as the last ones at a large hop, so those fade.

    Args:
        magnitudes: [frames, size // 2 + 1].
        size, hop: Those of `stft`.
        length: Samples of the result; by default (frames − 1) · hop.
        iterations: Round trips through `istft` and `stft`.

    Returns:
        [length].

    >>> magnitudes = abs(dsp.stft(jnp.sin(0.3 * jnp.arange(1024)), size=256, hop=64))
    >>> dsp.griffin_lim(magnitudes, size=256, hop=64).shape
    (1024,)
    """
    magnitudes = as_signal("magnitudes", magnitudes, "frames", size // 2 + 1)
    window, samples = checked_window(None, size, hop), (len(magnitudes) - 1) * hop
    length = samples if length is None else length
    check_count("length", length)
    check_count("iterations", iterations, least=0)

    def to_audio(spectrum: jax.Array, length: int) -> jax.Array:
        frames = irfft(spectrum, size)
        return weighted_overlap_add(frames, window, hop=hop, floor=SAFE_WEIGHT, length=length)

    def project(spectrum: jax.Array) -> jax.Array:
        audio = to_audio(spectrum, max(length, samples + size % 2))
        return stft(audio, size=size, hop=hop)[: len(spectrum)]

    noise = jax.random.normal(jax.random.key(0), (2, *magnitudes.shape), jnp.float32)
    parts = refine_phases(
        with_magnitudes(noise, magnitudes), magnitudes, project, iterations=iterations
    )
    return to_audio(as_complex(parts), length)


def refine_phases(
    parts: jax.Array,
    magnitudes: jax.Array,
    project: Callable[[jax.Array], jax.Array],
    *,
    iterations: int,
) -> jax.Array:
    """Griffin-Lim's iterations on the last `len(magnitudes)` frames; those before them stay.

    `project` maps a complex spectrum to the nearest one that a signal can have.
    """
    if not iterations:
        return parts
    fixed = parts.shape[1] - len(magnitudes)

    def iterate(carried: tuple[jax.Array, jax.Array], momentum: jax.Array) -> tuple[tuple, None]:
        now, before = carried
        projected = as_parts(project(as_complex(now)))[:, fixed:]
        moved = with_magnitudes(projected + momentum * (projected - before), magnitudes)
        return (jnp.concatenate([parts[:, :fixed], moved], axis=1), projected), None

    momenta = _MOMENTUM * (np.arange(iterations) > 0).astype(np.float32)
    return jax.lax.scan(iterate, (parts, parts[:, fixed:]), jnp.asarray(momenta))[0][0]


def as_parts(spectrum: jax.Array) -> jax.Array:
    return jnp.stack([spectrum.real, spectrum.imag])


def as_complex(parts: jax.Array) -> jax.Array:
    return jax.lax.complex(parts[0], parts[1])


def magnitudes_of(parts: jax.Array) -> jax.Array:
    return jnp.sqrt(parts[0] ** 2 + parts[1] ** 2 + _TINY)


def with_magnitudes(parts: jax.Array, magnitudes: jax.Array) -> jax.Array:
    return parts * (magnitudes / magnitudes_of(parts))[None]
