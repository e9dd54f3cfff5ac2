"""Differentiable objectives. Each gives a scalar, and refuses arguments of unequal shapes."""

from neurosynth_jax.losses.adversarial import (
    feature_matching,
    gradient_penalty,
    hinge_discriminator,
    hinge_generator,
)
from neurosynth_jax.losses.spectral import multi_scale_spectral, rave_distance
from neurosynth_jax.losses.waveform import derivative_error, waveform_error

__all__ = [
    "derivative_error",
    "feature_matching",
    "gradient_penalty",
    "hinge_discriminator",
    "hinge_generator",
    "multi_scale_spectral",
    "rave_distance",
    "waveform_error",
]
