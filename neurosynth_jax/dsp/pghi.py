"""Phase from magnitudes alone: phase-gradient heap integration (Průša, Balazs, Søndergaard, 2017).

The heap of the paper grows a tree through the loudest bins. SciPy finds a maximum spanning tree
many times faster than Python can run a heap, and the phase steps are summed along that.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

HANN_SPREAD = 0.25645  # Times size², the λ of the Gaussian exp(−πn²/λ) nearest to a Hann window.
_RANGE = 11.0  # Of the natural logarithm. The slopes of what lies lower are rounding noise.


def phase_steps(
    magnitudes: np.ndarray, *, hop: int, spread: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each of [frames, bins], the radians that the phase gains per frame and per bin."""
    bins = magnitudes.shape[1]
    size = 2 * (bins - 1)
    levels = np.log(np.maximum(magnitudes, magnitudes.max() * np.exp(-_RANGE) + 1e-30), dtype=float)
    across = np.pad(levels[:, 2:] - levels[:, :-2], ((0, 0), (1, 1))) / 2
    along = np.gradient(levels, axis=0) if len(levels) > 1 else 0 * levels
    per_frame = 2 * np.pi * hop * np.arange(bins) / size + hop * size / spread * across
    return per_frame, -spread / (hop * size) * along - np.pi  # π, from the centre to the start.


def _parents(magnitudes: np.ndarray, anchored: bool) -> np.ndarray:
    """Each bin's parent in the tree, by flat index. A root is its own parent."""
    index, flat = np.arange(magnitudes.size).reshape(magnitudes.shape), magnitudes.ravel()
    free = index[anchored:]
    roots = index[0] if anchored else np.array([flat.argmax()])
    first = np.concatenate([index[:-1].ravel(), free[:, :-1].ravel()])
    second = np.concatenate([index[1:].ravel(), free[:, 1:].ravel()])
    ranks = np.empty(flat.size)
    ranks[np.argsort(-flat)] = np.arange(1, flat.size + 1)
    # An edge is as good as its fainter end; among equals, as its louder one.
    ends = ranks[first], ranks[second]
    costs = np.maximum(*ends) + np.minimum(*ends) / flat.size
    top = flat.size  # A further node, which joins the roots.
    # Colab's SciPy takes only 32-bit indices in a graph.
    edges = np.array([np.append(first, [top] * len(roots)), np.append(second, roots)], np.int32)
    costs = np.append(costs, np.full(len(roots), 0.5))
    graph = sparse.csr_array((costs, tuple(edges)), (top + 1,) * 2)
    tree = csgraph.minimum_spanning_tree(graph, overwrite=True)
    parents = csgraph.breadth_first_order(tree, top, directed=False)[1][:top]
    parents[roots] = roots
    return parents


def pghi(
    magnitudes: np.ndarray, *, hop: int, spread: float, first_phases: np.ndarray | None = None
) -> np.ndarray:
    """Phases [frames, bins] in radians, measured at the start of each frame.

    `spread` is the λ of a Gaussian window exp(−πn²/λ). With `first_phases`, those of the first
    frame are given, which lets one block go on from another.
    """
    parents = _parents(magnitudes, first_phases is not None)
    per_frame, per_bin = (x.ravel() for x in phase_steps(magnitudes, hop=hop, spread=spread))
    moves = np.arange(len(parents)) - parents
    both_ends = np.where(abs(moves) > 1, per_frame + per_frame[parents], per_bin + per_bin[parents])
    phases, above = np.sign(moves) * both_ends / 2, parents
    while not np.array_equal(above, further := above[above]):  # Each turn doubles the reach.
        phases, above = phases + phases[above], further
    if first_phases is not None:
        phases = phases + first_phases[above]
    return phases.reshape(magnitudes.shape)
