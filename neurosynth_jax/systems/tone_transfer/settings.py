"""The hyperparameters that define a Tone Transfer network, as stored in a model file."""

import dataclasses

from neurosynth_jax.analysis.tracking import check_tracker
from neurosynth_jax.dsp.noise import SPECTRAL_OVERLAP
from neurosynth_jax.errors import check_range, check_whole_numbers
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

FRAME_RATE = 250
NUMBERED_HARMONICS = 12  # Of a source and a filter: those that have levels of their own.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 16_000
    hop: int = 64
    tracker: str = "swift-f0"
    causal: bool = False
    stacks: int = 2
    layers: int = 8  # In each stack, with dilations 1, 2, 4, …
    channels: int = 128
    harmonics: int = 60
    noise_bands: int = 65
    # The output is scaled to the requested loudness, so the decoder sets only the balance.
    exact_level: bool = False
    # With any, the decoder gives a source and a filter, and its noise bands follow the ear.
    envelope_bands: int = 0
    resonances: int = 2  # The points of that model's fixed filter.
    reverb_seconds: float = 3.0  # 0 for no room.
    reverb_frames: int = 1000
    reverb_bands: int = 16
    decoder: str = "dilated_stack"
    options: Options = ()

    def __post_init__(self) -> None:
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        check_tracker(self.tracker)
        for name, (low, high) in {
            "hop": (2, 2048),
            "stacks": (1, 8),
            "layers": (1, 10),
            "channels": (2, 2048),
            "harmonics": (1, 1024),
            "noise_bands": (2, 1025),
            "envelope_bands": (0, 256),
            "resonances": (2, 8192),
            "reverb_seconds": (0, 10),
            "reverb_frames": (1, 10_000),
            "reverb_bands": (2, 257),
        }.items():
            check_range(f"model.{name}", getattr(self, name), low, high)
        if self.reverb_seconds:
            check_range("the samples in each of model.reverb_frames", self.reverb_hop, 1, 2048)
        if self.source_filter:
            check_range("model.envelope_bands", self.envelope_bands, 2, 256)
            check_range("model.harmonics", self.harmonics, NUMBERED_HARMONICS, 1024)

    @property
    def source_filter(self) -> bool:
        return self.envelope_bands > 0

    @property
    def noise_bins(self) -> int:
        """Magnitudes of the noise, at even steps from 0 Hz to Nyquist."""
        return SPECTRAL_OVERLAP * self.hop // 2 + 1 if self.source_filter else self.noise_bands

    @property
    def noise_size(self) -> int:
        return 2 * self.noise_bins if self.source_filter else self.hop

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self.hop

    @property
    def dilations(self) -> list[int]:
        """The dilation of the input convolution, and then of each residual layer."""
        return [1, *[2**layer for layer in range(self.layers)] * self.stacks]

    @property
    def reverb_hop(self) -> int:
        return round(self.reverb_seconds * self.sample_rate / self.reverb_frames)
