"""Slow changes in the amplitude and the phase of partials, as complex cosine series in time.

A bowed, blown or beating note has more of these than a network can foresee. A note's terms lie in
one list, partial after partial, and `counts` says how many each partial has. So the numbers go
where that note needs them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg

from neurosynth_jax.dsp.sine import polynomial_cosine

COUNT_UNIT = 4.0  # The terms that one unit of a count stands for, to fit `timbre`'s range.
_MOST_TERMS = 128  # Of one partial.
_RIDGE = 3e-4  # Bounds the terms where a partial is too quiet to fix them.


def evaluate(counts: jax.Array, terms: jax.Array, progress: jax.Array) -> list[jax.Array]:
    """The real and the imaginary part, each [frames, slices, partials].

    `counts` is [frames or 1, partials] and `terms` [frames or 1, 2 · total], real parts first.
    `progress` [frames, slices] runs from 0 to 1. Counts between whole numbers blend, for morphs.
    """
    total = terms.shape[1] // 2
    counts = jnp.maximum(COUNT_UNIT * counts, 0)[:, None]
    ends = jnp.cumsum(counts, axis=2)
    places = np.arange(total, dtype=np.float32)[None, :, None]
    starts = ends - counts
    owned = jnp.clip(places + 1 - starts, 0, 1) - jnp.clip(places + 1 - ends, 0, 1)
    orders = jnp.sum(owned * (places - starts), axis=2)
    waves = polynomial_cosine(0.5 * progress[..., None] * orders[:, None])
    parts = (waves * terms[:, None, half * total : (half + 1) * total] for half in (0, 1))
    return [
        jnp.matmul(x, owned[0] if len(owned) == 1 else owned, precision="highest") for x in parts
    ]


def progress(seconds: Any, knee_seconds: Any, end_seconds: Any, xp: Any = jnp) -> Any:
    """From 0 to 1 at `end_seconds`: in proportion to time before the knee, and then to its log."""
    whole = xp.log1p(end_seconds / knee_seconds) + 1e-9
    return xp.minimum(xp.log1p(seconds / knee_seconds) / whole, 1)


def cosines(progress: np.ndarray, total: int) -> np.ndarray:
    """[slices, the most terms of one partial]."""
    return np.cos(np.pi * np.outer(progress, np.arange(min(total, _MOST_TERMS))))


def carrier(turns: np.ndarray) -> np.ndarray:
    """[2, samples]: the sine and the cosine."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    return np.stack([np.sin(angle), np.cos(angle)])


@functools.cache
def _fades(hop: int) -> np.ndarray:
    """[2, hop]: how the oscillator bank goes from one slice's amplitude to the next."""
    rise = 0.5 - 0.5 * np.cos(np.pi * np.arange(hop) / hop)
    return np.stack([1 - rise, rise]).astype(np.float32)


def per_slice(values: np.ndarray, hop: int) -> np.ndarray:
    """The mean of [samples] around the edges of the slices, [slices + 1]."""
    falling, rising = _fades(hop) @ values.reshape(-1, hop).T
    return (np.append(0, rising) + np.append(falling, 0)) / hop


def baseband(audio: np.ndarray, carrier: np.ndarray, hop: int) -> np.ndarray:
    """The complex amplitude [slices + 1] of a `carrier` in the audio."""
    return 2 * (per_slice(audio * carrier[0], hop) + 1j * per_slice(audio * carrier[1], hop))


def modulated(amplitudes: np.ndarray, carrier: np.ndarray, hop: int) -> np.ndarray:
    """The audio of a `carrier` with complex amplitudes [slices + 1]."""
    ends = np.stack([amplitudes[:-1], amplitudes[1:]], axis=1)
    real, imaginary = (np.float32(x) @ _fades(hop) for x in (ends.real, ends.imag))
    return real.ravel() * carrier[0] + imaginary.ravel() * carrier[1]


class Series(NamedTuple):
    """One partial's least-squares problem, solved for every number of terms at once."""

    factor: np.ndarray  # The Cholesky factor of the normal equations.
    projections: np.ndarray  # On the orthogonalised terms.
    plain_error: float  # The squared error without any term, but with the best phase.
    error: float  # That of silence.

    @classmethod
    def of(cls, measured: np.ndarray, amplitude: np.ndarray, waves: np.ndarray) -> "Series":
        """For `measured` ≈ `amplitude` · (`waves` @ terms), where the first two are [slices]."""
        orders, basis = np.arange(waves.shape[1]), amplitude[:, None] * waves
        power = float(amplitude @ amplitude) + 1e-30
        normal = basis.T @ basis + np.diag(_RIDGE * power * (orders > 0) + 1e-9 * power)
        wanted = measured.real @ basis + 1j * (measured.imag @ basis)
        factor = linalg.cholesky(normal, lower=True)
        projections = linalg.solve_triangular(factor, wanted, lower=True)
        error = float(np.sum(np.abs(measured) ** 2))
        return cls(factor, projections, error + power - 2 * abs(amplitude @ measured), error)

    def errors(self) -> np.ndarray:
        """The squared error with 0, 1, 2, … terms."""
        return np.append(self.plain_error, self.error - np.cumsum(np.abs(self.projections) ** 2))

    def solve(self, count: int) -> np.ndarray:
        upper, known = self.factor[:count, :count].T, self.projections[:count]
        return linalg.solve_triangular(upper, known) if count else known


def share_out(errors: list[np.ndarray], total: int) -> list[int]:
    """How many of `total` terms each partial gets for the least sum of errors."""
    spent, best, choices = np.arange(total + 1), np.zeros(total + 1), []
    for error in errors:  # A knapsack, by dynamic programming.
        left = spent[:, None] - np.arange(len(error))
        costs = np.where(left >= 0, best[left.clip(0)] + error, np.inf)
        best = costs.min(axis=1)
        choices.append(costs.argmin(axis=1))
    counts: list[int] = []
    for choice in reversed(choices):
        counts.append(int(choice[total - sum(counts)]))
    return counts[::-1]


def best_offset_hz(measured: np.ndarray, amplitude: np.ndarray, slice_rate: float) -> float:
    """The change of frequency after which a partial is most like a steady sine."""
    size = fft.next_fast_len(16 * len(measured))
    hz = fft.fftfreq(size, 1 / slice_rate)
    spectrum = np.abs(fft.fft(measured * amplitude, size))
    return float(hz[np.argmax(spectrum * (np.abs(hz) < 8))])
