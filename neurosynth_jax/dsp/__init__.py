"""Pure, differentiable signal processing. Each part takes one example: batch it with `jax.vmap`.

The examples in the docstrings assume `import jax, jax.numpy as jnp` and
`from neurosynth_jax import dsp, losses, nn`.
"""

from neurosynth_jax.dsp.convolution import reverb
from neurosynth_jax.dsp.descriptors import (
    boominess,
    sharpness,
    spectral_bandwidth,
    spectral_centroid,
)
from neurosynth_jax.dsp.fourier import istft, stft
from neurosynth_jax.dsp.loudness import db_to_gain, gain_to_db, loudness_db
from neurosynth_jax.dsp.mel import mel_spectrogram
from neurosynth_jax.dsp.mulaw import mulaw_decode, mulaw_encode
from neurosynth_jax.dsp.noise import filtered_noise, filtered_noise_init, filtered_noise_step
from neurosynth_jax.dsp.oscillators import (
    harmonic_synth,
    harmonic_synth_init,
    harmonic_synth_step,
    oscillator_bank,
    oscillator_bank_init,
    oscillator_bank_step,
)
from neurosynth_jax.dsp.phase import griffin_lim
from neurosynth_jax.dsp.pitch import hz_to_midi, midi_to_hz, yin
from neurosynth_jax.dsp.pqmf import pqmf_analysis, pqmf_synthesis

__all__ = [
    "boominess",
    "db_to_gain",
    "filtered_noise",
    "filtered_noise_init",
    "filtered_noise_step",
    "gain_to_db",
    "griffin_lim",
    "harmonic_synth",
    "harmonic_synth_init",
    "harmonic_synth_step",
    "hz_to_midi",
    "istft",
    "loudness_db",
    "mel_spectrogram",
    "midi_to_hz",
    "mulaw_decode",
    "mulaw_encode",
    "oscillator_bank",
    "oscillator_bank_init",
    "oscillator_bank_step",
    "pqmf_analysis",
    "pqmf_synthesis",
    "reverb",
    "sharpness",
    "spectral_bandwidth",
    "spectral_centroid",
    "stft",
    "yin",
]
