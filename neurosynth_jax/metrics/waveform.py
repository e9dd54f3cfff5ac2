"""Distances between waveforms, sample by sample."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from neurosynth_jax.dsp.arrays import check_signal, widened
from neurosynth_jax.errors import UserError

_TINY_ENERGY = 1e-12  # Keeps the ratio finite for silence and for a perfect copy.
_MOST_CHANNELS = 64  # More, and more than there are samples, means that the axes are swapped.


def channel_pairs(reference: Any, estimate: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Checks a pair, and gives each channel of it as two NumPy [samples] of at least float32."""
    reference, estimate = np.asarray(reference), np.asarray(estimate)
    shape = reference.shape
    is_audio = len(shape) == 1 or (len(shape) == 2 and shape[1] <= max(shape[0], _MOST_CHANNELS))
    if not is_audio or shape != estimate.shape:
        raise UserError(
            f"reference and estimate have shapes {shape} and {estimate.shape}: "
            "pass two of [samples] or of [samples, channels]"
        )
    check_signal("reference", reference)
    check_signal("estimate", estimate)
    return zip(*(widened(x).reshape(len(x), -1).T for x in (reference, estimate)), strict=True)


def mean_over_channels(measure: Callable[..., Any]) -> Callable[..., Any]:
    """Extends a measure of mono audio, which gives a number or a dict of them, to any pair.

    What is None for one channel is None for the pair.
    """

    def mean(values: list[float | None]) -> float | None:
        return None if None in values else float(np.mean(np.array(values)))

    @functools.wraps(measure)
    def pair_metric(reference: Any, estimate: Any, **options: Any) -> Any:
        scores = [measure(*pair, **options) for pair in channel_pairs(reference, estimate)]
        if isinstance(scores[0], dict):
            return {name: mean([score[name] for score in scores]) for name in scores[0]}
        return mean(scores)

    return pair_metric


def _energy(audio: np.ndarray) -> float:
    return float(np.einsum("i,i", audio, audio, dtype=np.float64))


@mean_over_channels
def mse(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Mean squared error."""
    return _energy(reference - estimate) / len(reference)


def snr_db(reference: np.ndarray, estimate: np.ndarray) -> float:
    """The reference's energy over the error's, each summed over channels. Silence scores 0."""
    energies = [(_energy(a), _energy(a - b)) for a, b in channel_pairs(reference, estimate)]
    signal, error = np.sum(energies, axis=0)
    return float(10 * np.log10((signal + _TINY_ENERGY) / (error + _TINY_ENERGY)))


@mean_over_channels
def derivative_mse(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Mean squared error of the differences between neighbouring samples."""
    return _energy(np.diff(reference - estimate)) / max(len(reference) - 1, 1)


def si_sdr_db(reference: np.ndarray, estimate: np.ndarray) -> float:
    """`snr_db` against the reference at the gain that fits best (Le Roux et al., 2019).

    All channels share that gain. A silent estimate scores −120, and a copy 120.
    """
    pairs = list(channel_pairs(reference, estimate))
    sums = [(_energy(a), _energy(b), np.einsum("i,i", a, b, dtype=np.float64)) for a, b in pairs]
    wanted, given, shared = np.sum(sums, axis=0)
    share = np.clip(shared**2 / (wanted * given) if wanted * given else 0, 1e-12, 1 - 1e-12)
    return float(10 * np.log10(share / (1 - share)))
