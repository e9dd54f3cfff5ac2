"""The short-time Fourier transform, its inverse and Griffin-Lim, in a form that exports.

A spectrum is real: [2, frames, bins] holds its real and its imaginary part. Frame k starts at
sample k·hop, and its phase is measured there.
"""

import jax
import jax.numpy as jnp
import numpy as np

_MOMENTUM = 0.9
_TINY = 1e-24


def _spanned(size: int, hop: int) -> int:
    return -(-size // hop)


def overlap_frames(window: np.ndarray, hop: int) -> int:
    """How many earlier frames reach into a frame."""
    return _spanned(len(window), hop) - 1


def frames_of(audio: jax.Array, *, size: int, hop: int) -> jax.Array:
    """[frames, size] of a whole number of hops. The last frame starts ⌈size / hop⌉ from the end."""
    hops, spanned = audio.reshape(-1, hop), _spanned(size, hop)
    count = len(hops) - spanned + 1
    # Slices, whose gradient is faster than a gather's.
    return jnp.concatenate([hops[i : i + count] for i in range(spanned)], axis=1)[:, :size]


def windowed(audio: jax.Array, window: np.ndarray, hop: int) -> jax.Array:
    """[(frames + `overlap_frames`) · hop] to [frames, size], under the window."""
    return frames_of(audio, size=len(window), hop=hop) * window.astype(np.float32)[None]


def analyze(audio: jax.Array, window: np.ndarray, hop: int) -> jax.Array:
    spectra = jnp.fft.rfft(windowed(audio, window, hop))
    return jnp.stack([spectra.real, spectra.imag])


def _inverse_fft(spectra: jax.Array) -> jax.Array:
    """By the Hartley transform, which is its own inverse: ONNX has only the forward real FFT."""

    def hartley(real: jax.Array, imaginary: jax.Array) -> jax.Array:
        return jnp.concatenate([real - imaginary, jnp.flip((real + imaginary)[:, 1:-1], 1)], 1)

    inner = np.pad(np.ones(spectra.shape[2] - 2, np.float32), 1)
    whole = hartley(spectra[0], spectra[1] * inner[None])
    again = jnp.fft.rfft(whole)
    return hartley(again.real, again.imag) / whole.shape[1]


def synthesize(spectra: jax.Array, window: np.ndarray, hop: int) -> jax.Array:
    """The inverse of `analyze`, but for the first and the last `overlap_frames` hops."""
    spanned = _spanned(len(window), hop)
    rows = np.pad(window, (0, spanned * hop - len(window))).reshape(spanned, hop)
    dual = (rows / (rows**2).sum(axis=0)).astype(np.float32)
    frames = jnp.pad(_inverse_fft(spectra), ((0, 0), (0, spanned * hop - len(window))))
    parts = [
        jnp.pad(part * dual[i][None], ((i, spanned - 1 - i), (0, 0)))
        for i, part in enumerate(jnp.split(frames, spanned, axis=1))
    ]
    return sum(parts[1:], parts[0]).ravel()


def magnitudes_of(spectra: jax.Array) -> jax.Array:
    return jnp.sqrt(spectra[0] ** 2 + spectra[1] ** 2 + _TINY)


def with_magnitudes(spectra: jax.Array, magnitudes: jax.Array) -> jax.Array:
    return spectra * (magnitudes / magnitudes_of(spectra))[None]


def griffin_lim(
    spectra: jax.Array, window: np.ndarray, hop: int, *, iterations: int, fixed: int = 0
) -> jax.Array:
    """Moves the phases towards those of a real signal, but for the first `fixed` frames.

    This is the fast form of Perraudin, Balazs and Søndergaard (2013).
    """
    if not iterations:
        return spectra
    wanted = jnp.sqrt(spectra[0] ** 2 + spectra[1] ** 2)[fixed:]

    def iterate(carried: tuple[jax.Array, jax.Array], momentum: jax.Array) -> tuple[tuple, None]:
        now, before = carried
        found = analyze(synthesize(now, window, hop), window, hop)[:, fixed:]
        moved = with_magnitudes(found + momentum * (found - before), wanted)
        return (jnp.concatenate([spectra[:, :fixed], moved], axis=1), found), None

    momenta = _MOMENTUM * (np.arange(iterations) > 0).astype(np.float32)
    return jax.lax.scan(iterate, (spectra, spectra[:, fixed:]), jnp.asarray(momenta))[0][0]
