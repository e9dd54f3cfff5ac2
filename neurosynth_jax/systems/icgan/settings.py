"""The hyperparameters that define an ICGAN network, as stored in a model file."""

import dataclasses

import numpy as np

from neurosynth_jax.dsp.fourier import hann
from neurosynth_jax.dsp.mel import mel_filters
from neurosynth_jax.errors import UserError, check_range, check_whole_numbers, unknown
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

GROUP = "class"
MOST_CLASSES = 256
_KINDS = ("icgan", "cgan", "lts")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 16_000
    classes: tuple[str, ...] = ("sound",)
    kind: str = "icgan"
    window: int = 1024
    hop: int = 160
    bands: int = 64
    frames: int = 400  # In a training example, which is the encoder's whole input.
    latent_size: int = 100
    width: int = 512
    layers: int = 3
    encoder_width: int = 16
    envelope: bool = True
    # The networks see each frame's spectrum divided by its RMS, and `loudness` is a gain.
    level_gain: bool = False
    grain: bool = False  # Multiplies the generated mel by white noise's, to add fine texture.
    frame_noise: int = 0  # Random numbers that the generator gets afresh in each frame.
    spread: float = 0.0  # The deviation with which each take draws its blend, as in section 4.3.
    gesture_frames: int = 100
    griffin_lim: int = 8  # Iterations after PGHI, or in an export in place of it.
    generator: str = "icgan_generator"
    options: Options = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))  # JSON gives a list.
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        if self.kind not in _KINDS:
            raise unknown("model.kind", self.kind, _KINDS)
        if self.window not in (128, 256, 512, 1024, 2048, 4096):
            raise UserError(f"model.window is {self.window}: use a power of two from 128 to 4096")
        for name, (low, high) in {
            "hop": (self.window // 16, self.window // 3),
            "bands": (16, 256),
            "frames": (16, 4096),
            "latent_size": (1, 1024),
            "width": (1, 2048),
            "layers": (1, 8),
            "encoder_width": (1, 256),
            "frame_noise": (0, 256),
            "spread": (0, 10),
            "gesture_frames": (1, 4096),
            "griffin_lim": (0, 200),
        }.items():
            check_range(f"model.{name}", getattr(self, name), low, high)
        for name in ("bands", "frames"):
            if getattr(self, name) % 16:
                raise UserError(f"model.{name} is {getattr(self, name)}: use a multiple of 16")
        if not self.filters.any(axis=0).all():
            raise UserError(f"model.window is too short for {self.bands} bands: double it")
        if self.level_gain and not self.has_loudness:
            raise UserError("model.level_gain needs an envelope: turn it off")
        check_range("the number of classes", len(self.classes), 1, MOST_CLASSES)

    @property
    def has_loudness(self) -> bool:
        return self.envelope and self.kind != "lts"

    @property
    def drawn_size(self) -> int:
        """Normal numbers that a take draws: z, and with a `spread` the blend's noise."""
        return self.latent_size + len(self.classes) * bool(self.spread)

    @property
    def class_controls(self) -> list[str]:
        return [f"{GROUP}.{name}" for name in self.classes] if self.kind != "lts" else []

    @property
    def hann_window(self) -> np.ndarray:
        return hann(self.window)

    @property
    def filters(self) -> np.ndarray:
        return mel_filters(bands=self.bands, size=self.window, sample_rate=self.sample_rate)
