"""The hyperparameters that define a Harmonic PCINR, as stored in a model file."""

import dataclasses

from neurosynth_jax.errors import UserError, check_range, check_whole_numbers
from neurosynth_jax.io import limits
from neurosynth_jax.parts import Options

SLICES = 4  # Evaluations of the network in each frame of the controls.
HELD_SECONDS, NOTE_SECONDS = 3.0, 4.0  # The longest sustain and the longest note in training.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 16_000
    partials: int = 64
    bands: int = 24  # Of the spectral envelope, and of the noise.
    layers: int = 4
    width: int = 128
    first_omega: float = 4.0
    # The latent: a part that an instrument's notes share, and a part of each note's own.
    shared_size: int = 20
    own_size: int = 8
    # Details are per-note corrections from inversion. Entry j counts partials with a j-th cosine.
    level_terms: tuple[int, ...] = (28, 16, 8, 4, 3)
    phase_terms: tuple[int, ...] = (4, 2)
    noise_terms: tuple[int, ...] = (8, 4, 3)  # Here entry j counts cosines over frequency.
    tuned_partials: int = 22
    phased_partials: int = 14
    modes: int = 26  # Decaying sines that lie outside the series of partials.
    noise_bands: int = 65  # Of the noise's filter, at even steps up to Nyquist.
    # Complex terms that inversion shares out among the phased partials. See `modulation.py`.
    modulation_terms: int = 0
    equalizer_bands: int = 0  # Gains over frequency, for all that is not fitted to the waveform.
    network: str = "harmonic_siren"
    options: Options = ()

    def __post_init__(self) -> None:
        check_whole_numbers("model", self)
        limits.check_sample_rate(self.sample_rate)
        for name, (low, high) in {
            "partials": (2, 512),
            "bands": (2, 256),
            "layers": (1, 32),
            "width": (1, 4096),
            "first_omega": (1e-3, 1e3),
            "shared_size": (1, 1024),
            "own_size": (1, 1024),
            "tuned_partials": (2, self.partials),
            "phased_partials": (1, self.partials),
            "modes": (0, 256),
            "noise_bands": (2, 1025),
            "modulation_terms": (0, 1024),
            "equalizer_bands": (0, 64),
        }.items():
            check_range(f"model.{name}", getattr(self, name), low, high)
        if self.full_band:
            check_range("model.phased_partials", self.phased_partials, 1, self.tuned_partials)
        if self.equalizer_bands:
            check_range("model.equalizer_bands", self.equalizer_bands, 2, 64)
        for name in ("level_terms", "phase_terms", "noise_terms"):
            counts = tuple(getattr(self, name))  # JSON gives a list.
            most = self.bands if name == "noise_terms" else self.partials
            if len(counts) > 32 or not all(type(n) is int and 1 <= n <= most for n in counts):
                raise UserError(f"model.{name} is {counts}: give up to 32 numbers from 1 to {most}")
            object.__setattr__(self, name, counts)

    @property
    def full_band(self) -> bool:
        """Whether notes are inverted by least squares, whose cost does not grow with the rate."""
        return self.modulation_terms > 0

    @property
    def oscillators(self) -> int:
        """A modulated partial has a sine and a cosine."""
        return self.partials + self.modes + self.full_band * self.phased_partials

    @property
    def slice_hop(self) -> int:
        return -(-self.sample_rate // 250)

    @property
    def hop(self) -> int:
        return SLICES * self.slice_hop

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self.hop

    @property
    def latent_size(self) -> int:
        return self.shared_size + self.own_size
