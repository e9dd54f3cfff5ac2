"""Between two codes: units that are near in frequency glide, and the others fade."""

from typing import Any

import numpy as np

from neurosynth_jax.systems.framed.first_layer import Sines

_NEAR = 2 ** (1.5 / 12)  # As a ratio of frequencies.


def blend_sines(first: Sines, last: Sines, share: float) -> Sines:
    """One stretch, in NumPy, that is `share` of the way. Where units run short, the weakest go."""
    powers: Any = [np.sum(x.gains**2, axis=(0, 1), dtype=np.float64) for x in (first, last)]
    (a, b), count = (np.asarray(x.cycles, float) for x in (first, last)), len(first.cycles)
    ratios = np.maximum.outer(a + 1, b + 1) / np.minimum.outer(a + 1, b + 1)
    # The strong ones choose first, and a near partner counts for more.
    affinity = np.multiply.outer(powers[0], powers[1]) * np.maximum(_NEAR - ratios, 0) ** 4
    cycles = np.concatenate([a, b])
    gains = np.concatenate([(1 - share) * first.gains, share * last.gains], axis=-1)
    while affinity.any():
        i, j = np.unravel_index(affinity.argmax(), affinity.shape)
        pulls = np.sqrt([powers[0][i], powers[1][j]]) * [1 - share, share]  # A faint one has none.
        cycles[i] = np.round(np.average([a[i], b[j]], weights=pulls))
        gains[..., i] += gains[..., count + j]
        gains[..., count + j] = affinity[i] = affinity[:, j] = 0
    kept = np.argsort(-np.sum(gains**2, axis=(0, 1)), kind="stable")[:count]
    return Sines(cycles[kept], gains[..., kept])  # type: ignore[arg-type]
