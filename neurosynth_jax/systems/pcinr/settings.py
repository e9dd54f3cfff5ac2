"""The hyperparameters that define a PCINR, as stored in a model file."""

import dataclasses

from neurosynth_jax.errors import check_range, check_whole_numbers
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 16_000
    window: int = 16_000  # Samples that one latent describes.
    architecture: str = "pcinr"
    autoencoder: bool = False  # Latents come from an encoder, not from a table.
    latent_size: int = 256
    layers: int = 8
    width: int = 256
    branches: int = 4  # Of the parallel architecture.
    mapping_layers: int = 3
    mapping_width: int = 256
    first_omega: float = 1760.0
    hidden_omega: float = 245.0
    options: Options = ()

    def __post_init__(self) -> None:
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        check_range("the window in samples", self.window, 2, 60 * self.sample_rate)
        for name in ("latent_size", "width", "mapping_width"):
            check_range(f"model.{name}", getattr(self, name), 1, 8192)
        check_range("model.layers", self.layers, 1, 8 if self.architecture == "tcnn" else 64)
        check_range("model.branches", self.branches, 1, 64)
        check_range("model.mapping_layers", self.mapping_layers, 0, 64)
        for name in ("first_omega", "hidden_omega"):
            check_range(f"model.{name}", getattr(self, name), 1e-3, 1e6)
