"""The hyperparameters that define a Fader-RAVE network, as stored in a model file."""

import dataclasses
import math
import re

from neurosynth_jax.dsp import pqmf
from neurosynth_jax.errors import UserError, check_range, check_whole_numbers
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

_NAME = re.compile(r"[a-z][a-z0-9_]{0,31}")
_TAKEN = re.compile(r"timbre|pitch|gate|velocity|noise|audio|time|(next_)?state_\d+")
DILATIONS = (1, 3, 9)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 16_000
    attributes: tuple[str, ...] = ("loudness", "centroid", "bandwidth", "sharpness", "boominess")
    window: int = 2048  # Samples over which a descriptor is measured.
    bands: int = 8
    ratios: tuple[int, ...] = (4, 4, 4, 2)
    channels: int = 64  # At the sub-band rate. They double at each ratio.
    latent_size: int = 128
    noise_ratios: tuple[int, ...] = (4, 4, 4)
    noise_bands: int = 5  # In each sub-band.
    noise_offset: float = -5.0
    prior_channels: int = 256
    causal: bool = False
    causal_encoder: bool = False
    coupled: bool = False  # A knob that is not set follows those that are.
    log_attributes: bool = False  # The decoder gets loudness in dB and frequencies in octaves.
    # The networks work on audio divided by its RMS, and `loudness` is a gain on the output.
    level_gain: bool = False
    equalizer: bool = False  # A small head sets each sub-band's gain straight from the attributes.
    band_levels: bool = False  # That head sets the upper sub-bands' levels, whatever they were.
    shortcut: bool = False  # A linear path takes the lowest sub-band to the latent and back.
    decoder: str = "rave_decoder"
    options: Options = ()

    def __post_init__(self) -> None:
        for name in ("attributes", "ratios", "noise_ratios"):  # JSON gives lists.
            object.__setattr__(self, name, tuple(getattr(self, name)))
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        for name, (low, high) in {
            "window": (64, 16_384),
            "bands": (2, 32),
            "channels": (2, 256),
            "latent_size": (1, 512),
            "noise_bands": (2, 129),
            "noise_offset": (-20, 20),
            "prior_channels": (1, 2048),
        }.items():
            check_range(f"model.{name}", getattr(self, name), low, high)
        for name in ("ratios", "noise_ratios"):
            ratios = getattr(self, name)
            if not 1 <= len(ratios) <= 5 or not all(
                r in (2, 4, 8) and type(r) is int for r in ratios
            ):
                raise UserError(f"model.{name} is {ratios}: give one to five of 2, 4 and 8")
        if self.steps % self.noise_steps:
            raise UserError(f"the product of model.noise_ratios must divide {self.steps}")
        if self.window % (2 * self.hop):
            raise UserError(f"model.window is {self.window}: use a multiple of {2 * self.hop}")
        check_range("the number of model.attributes", len(self.attributes), 0, 32)
        for name in self.attributes:
            if not _NAME.fullmatch(name) or _TAKEN.fullmatch(name):
                raise UserError(
                    f"an attribute cannot be named {name!r}: use another lower-case word"
                )
            if self.attributes.count(name) > 1:
                raise UserError(f"model.attributes names {name} twice: keep one")

    @property
    def steps(self) -> int:
        """Sub-band steps in a frame."""
        return math.prod(self.ratios)

    @property
    def noise_steps(self) -> int:
        return math.prod(self.noise_ratios)

    @property
    def hop(self) -> int:
        return self.bands * self.steps

    @property
    def has_gain(self) -> bool:
        return self.level_gain and "loudness" in self.attributes

    @property
    def window_reach(self) -> int:
        """Frames that a descriptor's window covers on each side of its centre."""
        return self.window // 2 // self.hop

    @property
    def lookahead(self) -> int:
        """Frames of audio past a frame's centre that the descriptors and a causal encoder need."""
        return max(self.window_reach, math.ceil(pqmf.reach(self.bands) / self.steps))

    @property
    def encoder_reach(self) -> int:
        """Frames of audio that `encode` needs on each side."""
        if self.causal_encoder:  # All but `lookahead` is of use only before the frame.
            steps, stride = pqmf.reach(self.bands) + 6 + 5 * self.steps, 1
            for ratio in self.ratios:
                steps, stride = steps + (ratio + 1) * stride, stride * ratio
            return math.ceil(steps / self.steps) + self.window_reach
        # The filter bank's outermost quarter is too faint to matter.
        steps, stride = pqmf.reach(self.bands) * 3 // 4 + 3 + 2 * self.steps, 1
        for ratio in self.ratios:
            steps, stride = steps + ratio * stride, stride * ratio
        own = math.ceil(steps / self.steps)
        return max(own + self.window_reach * self.has_gain, self.window_reach)

    @property
    def decoder_reach(self) -> int:
        """The non-causal decoder's receptive field on each side, in frames, with the PQMF."""
        frames, rate = 3.0, 1
        for ratio in self.ratios:
            frames += 1 / rate + (sum(DILATIONS) + len(DILATIONS)) / (rate := rate * ratio)
        noise = 2 * self.noise_steps + 2 * self.noise_bands
        return math.ceil(frames + (max(noise, 3) + pqmf.reach(self.bands)) / self.steps)
