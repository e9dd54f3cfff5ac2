"""The mesh of latents between four corners, and its smoothing.

A mesh is [rows, columns, 4]: each node's shares of the lower left, lower right, upper left and
upper right corner. With pitches, each row has one, and both upper corners equal the lower ones.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

PLACES = np.array([(0, 0), (1, 0), (0, 1), (1, 1)], float)  # The corners' x and y.
_AROUND = [step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)]
_EDGES = ((np.s_[0], 0, 1), (np.s_[-1], 2, 3), (np.s_[:, 0], 0, 2), (np.s_[:, -1], 1, 3))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Smoothing:
    """The `mesh` section of configs/sound_model.py, which explains each value."""

    size: int
    iterations: int
    rate: float
    power: float
    constrain_edges: bool
    seconds: float


def bilinear(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The mesh with a column for each `x` and a row for each `y`."""
    x, y = np.meshgrid(x, y)
    return np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], axis=2)


def _neighbours(values: np.ndarray, step: tuple[int, ...]) -> np.ndarray:
    """Each node's neighbour at offset `step`, clamped to the mesh's border."""
    rows, columns = (
        (np.arange(n) + by).clip(0, n - 1) for n, by in zip(values.shape, step, strict=False)
    )
    return values[rows][:, columns]


def _steps(pitched: bool) -> list[tuple[int, ...]]:
    return [(0, -1), (0, 1)] if pitched else _AROUND


def distances(images: np.ndarray, *, pitched: bool) -> np.ndarray:
    """Image distances [neighbours, rows, columns]; with pitches, only along each row."""
    return np.stack(
        [np.linalg.norm(_neighbours(images, s) - images, axis=2) for s in _steps(pitched)]
    )


def evenness(images: np.ndarray, *, pitched: bool) -> dict[str, Any]:
    """The coefficient of variation and the maximum of the distances between adjacent nodes."""
    lengths = [np.linalg.norm(np.diff(images, axis=axis), axis=2).ravel() for axis in (1, 0)]
    edges = np.concatenate(lengths[: 2 - pitched])
    return {"variation": float(edges.std() / (edges.mean() + 1e-20)), "largest": float(edges.max())}


def relax(
    mesh: np.ndarray, images: np.ndarray, corners: np.ndarray, plan: Smoothing, *, pitched: bool
) -> np.ndarray:
    """One iteration of the paper's equation 1, with differences where that has positions."""
    lengths = distances(images, pitched=pitched)[..., None].astype(float)
    pulls = (lengths / (lengths.max(axis=0) + 1e-20)[None]) ** plan.power * (lengths > 0)
    towards = np.stack([_neighbours(mesh, step) - mesh for step in _steps(pitched)])
    move = plan.rate * np.sum(pulls * towards, axis=0) / (pulls.sum(axis=0) + 1e-20)
    for edge, start, end in _EDGES if plan.constrain_edges or pitched else ():
        along, line = np.eye(4)[end] - np.eye(4)[start], corners[end] - corners[start]
        move[edge] = np.outer(move[edge] @ corners @ line / (line @ line + 1e-20), along)
    move[[0, 0, -1, -1], [0, -1, 0, -1]] = 0
    return mesh + move
