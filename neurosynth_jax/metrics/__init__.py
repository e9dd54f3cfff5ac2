"""Distances between a reference and an estimate, both [samples] or [samples, channels]."""

from neurosynth_jax.metrics.spectral import lsd_db, mel_distance_db, multi_stft_mse
from neurosynth_jax.metrics.suite import compare
from neurosynth_jax.metrics.waveform import mse, si_sdr_db, snr_db

__all__ = ["compare", "lsd_db", "mel_distance_db", "mse", "multi_stft_mse", "si_sdr_db", "snr_db"]
