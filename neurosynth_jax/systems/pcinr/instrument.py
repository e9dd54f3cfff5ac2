"""A trained PCINR as an instrument: one `timbre` frame gives one window of sound."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import warn
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Encoding, Oversampling
from neurosynth_jax.instrument.controls import Control, Controls
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.systems.pcinr import inversion
from neurosynth_jax.systems.pcinr.model import Decoder, encode, initial_encoder
from neurosynth_jax.systems.pcinr.settings import Settings

_LATENT_BOUND = 100.0
_WINDOWS_AT_ONCE = 8
_MOST_ERROR_SHARE = 0.5  # Of a sound's energy.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Oversampled(Settings):
    """`sample_rate` and `window` are the output's; the network keeps those it was trained with."""

    trained: Settings


class PcinrInstrument(Instrument, Encoding, Oversampling):
    """PCINR. Its weights are the `network`, the training `latents` and the output's `gain`.

    An autoencoder has an `encoder` too.
    """

    system = "pcinr"
    settings_type = Settings

    @property
    def model(self) -> Decoder:
        return Decoder(getattr(self.settings, "trained", self.settings))

    @functools.cached_property
    def _latents(self) -> np.ndarray:
        return np.asarray(self.weights["latents"])

    @property
    def controls(self) -> dict[str, Control]:
        timbre = Control(
            name="timbre",
            unit="",
            minimum=-_LATENT_BOUND,
            maximum=_LATENT_BOUND,
            default=self._latents[0],
            description="the latent of one window of sound",
        )
        return {timbre.name: timbre}

    @property
    def presets(self) -> dict[str, Controls]:
        pairs = zip(self.about.get("sounds", ()), self._latents, strict=False)
        return {name: {"timbre": latent.copy()} for name, latent in pairs}

    @property
    def hop(self) -> int:
        return int(self.settings.window)

    @property
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weights["network"]))

    def expected_weights(self) -> Any:
        sounds = max(len(self.weights["latents"]), 1)
        expected = {
            "network": shapes_of(self.model.initial_params),
            "latents": jax.ShapeDtypeStruct((sounds, self.settings.latent_size), jnp.float32),
            "gain": jax.ShapeDtypeStruct((), jnp.float32),
        }
        if self.settings.autoencoder:
            initialize = functools.partial(initial_encoder, self.settings)
            expected["encoder"] = shapes_of(initialize)
        return expected

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        positions = jnp.arange(self.hop) * (self.model.settings.window / self.hop)
        audio = self.model.decode(self.weights["network"], controls["timbre"], positions)
        return state, self.weights["gain"] * audio.reshape(-1)

    def at_rate(self, sample_rate: int) -> Self:
        # Sampling the network below its own rate would alias, so that is left to the resampler.
        if sample_rate <= self.sample_rate or not self.model.continuous:
            return self
        # The least rate from `sample_rate` up at which a window is a whole number of samples.
        unit = self.sample_rate // math.gcd(self.sample_rate, self.hop)
        rate = unit * math.ceil(sample_rate / unit)
        window = self.hop * rate // self.sample_rate
        settings = _Oversampled(sample_rate=rate, window=window, trained=self.settings)
        return dataclasses.replace(self, settings=settings)

    @functools.cached_property
    def _probed(self) -> tuple[jax.Array, jax.Array]:
        probe = quick_jit(inversion.probe_candidates, 0)
        return probe(self.model, self.weights["network"], self._latents)

    def _find_latents(self, windows: np.ndarray) -> jax.Array:
        if self.settings.autoencoder:
            return encode(self.settings, self.weights["encoder"], windows)
        return inversion.invert(self.model, self.weights["network"], self._probed, windows)

    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        # Windows are batched across sounds, so that a folder of short notes batches too.
        ends: collections.deque[bool] = collections.deque()

        def windows() -> Iterator[np.ndarray]:
            for sound in sounds:
                for start in range(0, len(sound), self.hop):
                    ends.append(start + self.hop >= len(sound))
                    yield fit_length(sound[start : start + self.hop], self.hop)

        waiting, frames, energies = windows(), [], np.zeros(2)
        while batch := list(itertools.islice(waiting, _WINDOWS_AT_ONCE)):
            audio = np.stack(batch) / self.weights["gain"]
            latents = np.clip(np.asarray(self._find_latents(audio)), -_LATENT_BOUND, _LATENT_BOUND)
            probe = quick_jit(inversion.probe_energies, 0)
            probed = probe(self.model, self.weights["network"], latents, audio)
            for latent, own in zip(latents, np.asarray(probed), strict=True):
                frames.append(latent)
                energies += own
                if ends.popleft():
                    _warn_if_lost(*energies)
                    yield {"timbre": np.stack(frames)}
                    frames, energies = [], np.zeros(2)


def _warn_if_lost(energy: float, error: float) -> None:
    if error > _MOST_ERROR_SHARE * energy > 0:
        snr_db = 10 * math.log10(energy / error)
        warn(
            f"this PCINR cannot represent the sound (SNR {snr_db:.1f} dB), "
            "as it knows only those that it has learned: use the shipped model sounds, or train "
            "with --config=configs/diverse.py:framed"
        )
