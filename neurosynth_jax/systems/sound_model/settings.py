"""The hyperparameters that define the recurrent model, as stored in a model file."""

import dataclasses

from neurosynth_jax.errors import UserError, check_range, check_whole_numbers, unknown
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

_HEADS = ("softmax", "logistic", "mixture")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 16_000
    pitches: tuple[int, ...] = ()  # MIDI at y = 0 and y = 1; empty if `y` is a timbre too.
    gain: float = 1.0  # From the codes' full scale to the recordings' level.
    width: int = 256
    layers: int = 3
    head: str = "softmax"  # One of `_HEADS`.
    taps: int = 1  # Past samples in the input.
    harmonics: int = 0  # Harmonics of an oscillator at the pitch, also in the input.
    temperature: float = 1.0
    rounded: bool = True  # If false, a logistic head quantises only its feedback to mu-law.
    weight_bits: int = 32  # Or 8, to which the GRU's kernels are then rounded when it plays.
    network: str = "sample_gru"
    options: Options = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "pitches", tuple(self.pitches))  # JSON gives a list.
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        if self.head not in _HEADS:
            raise unknown("model.head", self.head, _HEADS)
        if self.weight_bits not in (8, 32):
            raise UserError(f"model.weight_bits is {self.weight_bits}: use 8 or 32")
        for name, (low, high) in {
            "gain": (0, 100),
            "width": (1, 2048),
            "layers": (1, 8),
            "taps": (1, 256),
            "harmonics": (0, 256),
            "temperature": (0.01, 2),
        }.items():
            check_range(f"model.{name}", getattr(self, name), low, high)
        if self.pitches:
            low, high = self.pitches
            check_range("the highest pitch", high, max(low, 0) + 1, 127)
        elif self.harmonics:
            raise UserError("model.harmonics needs notes of known pitch: set it to 0")
