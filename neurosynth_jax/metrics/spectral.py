"""Distances between magnitude spectra. Window sizes are in samples, at any rate."""

import numpy as np

from neurosynth_jax.dsp.spectra import hamming, level_blocks_db, magnitude_blocks
from neurosynth_jax.metrics.waveform import check_pair

_STFT_SIZES = (400, 800, 1600, 3200)  # Zuiderveld et al. (2021), section 6.


def lsd_db(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Log-spectral distance: the RMS over bins of the difference in dB, averaged over frames.

    Hamming 1024, hop 256, floored 80 dB below a full-scale sine.
    """
    check_pair(reference, estimate)
    ours, theirs = (
        level_blocks_db(x, size=1024, hop=256, floor_db=-80) for x in (reference, estimate)
    )
    per_frame = [np.sqrt(np.mean((a - b) ** 2, axis=1)) for a, b in zip(ours, theirs, strict=True)]
    return float(np.concatenate(per_frame).mean())


def multi_stft_mse(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Mean squared difference of STFT magnitudes, averaged over four Hamming windows.

    The hop is a quarter of the window. Windows have unit energy, so that silence scores about
    the reference's mean square; the paper's own scaling is not published.
    """
    check_pair(reference, estimate)
    scores = []
    for size in _STFT_SIZES:
        window = hamming(size) / np.linalg.norm(hamming(size))
        ours, theirs = (
            magnitude_blocks(x, window=window, hop=size // 4) for x in (reference, estimate)
        )
        per_frame = [np.mean((a - b) ** 2, axis=1) for a, b in zip(ours, theirs, strict=True)]
        scores.append(np.concatenate(per_frame).mean())
    return float(np.mean(scores))
