"""All metrics at once, for one pair and for many."""

from collections.abc import Mapping, Sequence

import numpy as np

from neurosynth_jax.metrics import spectral, waveform

TITLES = {
    "snr_db": "SNR (dB, median)",
    "lsd_db": "LSD (dB)",
    "mse": "MSE",
    "multi_stft_mse": "Multi-STFT MSE",
}


def compare(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> dict[str, float]:
    """Every metric, by the name of its function."""
    return {
        "snr_db": waveform.snr_db(reference, estimate),
        "lsd_db": spectral.lsd_db(reference, estimate),
        "mse": waveform.mse(reference, estimate),
        "multi_stft_mse": spectral.multi_stft_mse(reference, estimate),
    }


def summarize(scores: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Means over pairs; for SNR the median, which one perfect copy cannot inflate."""
    columns = {name: [score[name] for score in scores] for name in scores[0]}
    return {
        name: float(np.median(values) if name == "snr_db" else np.mean(values))
        for name, values in columns.items()
    }
