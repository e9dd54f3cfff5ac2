"""Distances between waveforms, sample by sample."""

import numpy as np

from neurosynth_jax.errors import UserError

_TINY_ENERGY = 1e-12  # Keeps the ratio finite for silence and for a perfect copy.


def check_pair(reference: np.ndarray, estimate: np.ndarray) -> None:
    if reference.ndim != 1 or reference.shape != estimate.shape or not reference.size:
        raise UserError(
            f"reference and estimate have shapes {reference.shape} and {estimate.shape}: "
            "pass mono audio of equal length"
        )
    if reference.dtype.kind != "f" or estimate.dtype.kind != "f":
        raise UserError(
            f"reference and estimate have types {reference.dtype} and {estimate.dtype}: "
            "pass floats with full scale at 1"
        )


def _energy(audio: np.ndarray) -> float:
    return float(np.einsum("i,i", audio, audio, dtype=np.float64))


def mse(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Mean squared error."""
    check_pair(reference, estimate)
    return _energy(reference - estimate) / len(reference)


def snr_db(reference: np.ndarray, estimate: np.ndarray) -> float:
    """The reference's energy over the error's. Silence scores 0."""
    check_pair(reference, estimate)
    signal, error = _energy(reference), _energy(reference - estimate)
    return float(10 * np.log10((signal + _TINY_ENERGY) / (error + _TINY_ENERGY)))


def derivative_mse(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Mean squared error of the differences between neighbouring samples."""
    check_pair(reference, estimate)
    return _energy(np.diff(reference - estimate)) / max(len(reference) - 1, 1)
