"""The hyperparameters that define a framed PCINR, as stored in a model file."""

import dataclasses

from neurosynth_jax.errors import check_range, check_whole_numbers
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

STRETCH = 4000  # Samples from one stretch to the next.
SPAN = 4096  # Samples that a stretch computes. The surplus fades into the next stretch.
_MOST_UNITS = 512


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The `model` section of `FRAMED` in configs/diverse.py, which explains each value."""

    sample_rate: int
    numbers_per_second: int
    frames: int
    latent_size: int
    frame_latent_size: int
    layers: int
    width: int
    mapping_layers: int
    mapping_width: int
    network: str = "framed_siren"
    options: Options = ()

    @property
    def timbre_size(self) -> int:
        return self.latent_size + self.frames * self.frame_latent_size

    @property
    def units(self) -> int:
        """Of the first layer. Each takes a frequency, and two gains in every frame."""
        numbers = self.numbers_per_second * STRETCH // self.sample_rate
        return (numbers - self.timbre_size) // (1 + 2 * self.frames)

    @property
    def hz_per_cycle(self) -> float:
        """The frequency of one cycle in a stretch. A unit's frequency is a multiple of it."""
        return self.sample_rate / STRETCH

    def __post_init__(self) -> None:
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        check_range("model.frames", self.frames, 2, 33)
        for name in ("latent_size", "frame_latent_size", "width", "mapping_width"):
            check_range(f"model.{name}", getattr(self, name), 1, 2048)
        for name in ("layers", "mapping_layers"):
            check_range(f"model.{name}", getattr(self, name), 1, 64)
        least, most = (
            -(-(self.timbre_size + units * (1 + 2 * self.frames)) * self.sample_rate // STRETCH)
            for units in (1, _MOST_UNITS)
        )
        check_range("model.numbers_per_second", self.numbers_per_second, least, most)
