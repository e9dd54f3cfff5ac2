"""Distances between a reference and an estimate, both [samples] or [samples, channels]."""

from neurosynth_jax.metrics.spectral import lsd_db, multi_stft_mse
from neurosynth_jax.metrics.suite import compare
from neurosynth_jax.metrics.waveform import mse, snr_db

__all__ = ["compare", "lsd_db", "mse", "multi_stft_mse", "snr_db"]
