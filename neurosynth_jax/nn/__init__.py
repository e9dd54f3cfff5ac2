"""Flax Linen layers and networks. `apply` takes one example and returns the output."""

from neurosynth_jax import parts
from neurosynth_jax.nn.autoencoder import ConvDecoder, ConvEncoder
from neurosynth_jax.nn.dilated import DilatedStack
from neurosynth_jax.nn.discriminators import (
    LatentDiscriminator,
    MultiScaleDiscriminator,
    ProjectionCritic,
    SpectrogramCritic,
)
from neurosynth_jax.nn.gru import GRU
from neurosynth_jax.nn.implicit import FilmSiren, MultiplicativeFilterNetwork
from neurosynth_jax.nn.siren import Film, MappingNetwork, SineLayer

parts.register_part("planar", SpectrogramCritic)
parts.register_part("temporal", ProjectionCritic)

__all__ = [
    "GRU",
    "ConvDecoder",
    "ConvEncoder",
    "DilatedStack",
    "Film",
    "FilmSiren",
    "LatentDiscriminator",
    "MappingNetwork",
    "MultiScaleDiscriminator",
    "MultiplicativeFilterNetwork",
    "ProjectionCritic",
    "SineLayer",
    "SpectrogramCritic",
]
