"""The Fréchet distance between Gaussians fitted to two sets of embeddings."""

import numpy as np

from neurosynth_jax.errors import UserError, warn


def _factor(rows: np.ndarray) -> np.ndarray:
    """R, for which RᵀR is the covariance."""
    centred = rows.astype(float) - rows.mean(axis=0, dtype=float)[None]
    return np.asarray(np.linalg.qr(centred / np.sqrt(len(rows) - 1), mode="r"))


def frechet_distance(first: np.ndarray, second: np.ndarray) -> float:
    """‖μ₁ − μ₂‖² + tr(Σ₁ + Σ₂ − 2√(Σ₁Σ₂)), for two sets of [rows, width].

    The last trace is a sum of singular values, so it is real whatever the covariances' rank.
    """
    if min(len(first), len(second)) < 2:
        raise UserError("a Fréchet distance needs two embeddings on each side: give more sounds")
    a, b = _factor(first), _factor(second)
    apart = np.sum((first.mean(axis=0, dtype=float) - second.mean(axis=0, dtype=float)) ** 2)
    shared = np.linalg.svd(a @ b.T, compute_uv=False).sum()
    return max(float(apart + np.sum(a**2) + np.sum(b**2) - 2 * shared), 0.0)


def warn_if_few(*sets: np.ndarray) -> None:
    rows, width = min(map(len, sets)), sets[0].shape[1]
    if rows <= width:
        warn(
            f"{rows} embeddings are few for {width} dimensions, which inflates a Fréchet distance: "
            "read it beside its floor"
        )
