"""The hyperparameters that define a framed PCINR, as stored in a model file."""

import dataclasses

from neurosynth_jax.errors import check_range, check_whole_numbers
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

STRETCH = 4000  # Samples from one stretch to the next.
SPAN = 4096  # Samples that a stretch computes. The surplus fades into the next stretch.
LEVEL_FRAMES = 9  # Of the band levels in a stretch, counting both ends.
_MOST_UNITS = 512


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The `model` section of `FRAMED` in configs/diverse.py, which explains each value."""

    sample_rate: int
    numbers_per_second: int
    frames: int
    latent_size: int = 32
    frame_latent_size: int = 6
    bands: int = 0
    most_units: int = 0
    layers: int
    width: int
    mapping_layers: int
    mapping_width: int
    network: str = "framed_siren"
    options: Options = ()

    @property
    def timbre_size(self) -> int:
        return LEVEL_FRAMES * self.bands or self.latent_size + self.frames * self.frame_latent_size

    @property
    def stretch_numbers(self) -> int:
        """What a stretch may take, on average."""
        return self.numbers_per_second * STRETCH // self.sample_rate

    @property
    def unit_numbers(self) -> int:
        """A unit takes a frequency, and two gains in every frame."""
        return 1 + 2 * self.frames

    @property
    def units(self) -> int:
        """Of the first layer. With `most_units`, a stretch uses as many of them as it is given."""
        return self.most_units or (self.stretch_numbers - self.timbre_size) // self.unit_numbers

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
        check_range("model.bands", self.bands, 2 if self.bands else 0, 128)
        check_range("model.most_units", self.most_units, 0, _MOST_UNITS)
        least, most = (
            -(-(self.timbre_size + units * self.unit_numbers) * self.sample_rate // STRETCH)
            for units in (1, _MOST_UNITS)
        )
        check_range("model.numbers_per_second", self.numbers_per_second, least, most)
