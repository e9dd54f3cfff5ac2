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
from neurosynth_jax.errors import unknown, warn
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Inversions, Oversampling
from neurosynth_jax.instrument.controls import Control, Controls
from neurosynth_jax.nn import FilmSiren
from neurosynth_jax.nn.batching import map_chunks, map_examples
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.systems.pcinr import film, inversion
from neurosynth_jax.systems.pcinr.model import Decoder, encode, initial_encoder
from neurosynth_jax.systems.pcinr.settings import Settings

_LATENT_BOUND = 100.0
_WINDOWS_AT_ONCE = 8
_MOST_ERROR_SHARE = 0.5  # Of a sound's energy.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Oversampled(Settings):
    """`sample_rate` and `window` are the output's; the network keeps those it was trained with."""

    trained: Settings


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PcinrInstrument(Instrument, Inversions, Oversampling):
    """PCINR. Its weights are the `network`, the training `latents` and the output's `gain`.

    An autoencoder has an `encoder` too.
    """

    inversion: str = ""  # Not saved. By default "film", if it has that control and no encoder.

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
        if not self._has_film:
            return {timbre.name: timbre}
        shape = self.model.settings
        own = Control(
            name="film",
            minimum=-film.LARGEST,
            maximum=film.LARGEST,
            default=np.zeros(2 * shape.layers * shape.width, np.float32),
            description="for each layer in turn, what is added to its units' scales and phases",
        )
        level = Control(
            name="level",
            unit="dB",
            minimum=-200,
            maximum=60,
            default=0,
            trained=(-20, 20),
            description="the gain of one window",
        )
        return {control.name: control for control in (timbre, own, level)}

    @property
    def _has_film(self) -> bool:
        return type(self.model.network) is FilmSiren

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
        model, network = self.model, self.weights["network"]
        if not self._has_film:
            return state, self.weights["gain"] * model.decode(
                network, controls["timbre"], positions
            ).ravel()
        shared, owns = model.prepare(network, controls["timbre"])

        def window(frame: Any) -> jax.Array:
            own, offsets, level_db = frame
            layers = film.modulated(model, shared, own, offsets)
            audio = map_chunks(functools.partial(model.synthesize, layers, own), positions)
            return jnp.exp(level_db * (math.log(10) / 20)) * audio

        audio = map_examples(window, (owns, controls["film"], controls["level"]))
        return state, self.weights["gain"] * audio.ravel()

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

    def with_inversion(self, inversion: str) -> Self:
        known = ("latent", "film")[: 1 + self._has_film]
        if inversion not in known:
            raise unknown("inversion", inversion, known)
        return dataclasses.replace(self, inversion=inversion)

    def _invert(self, windows: np.ndarray) -> Iterator[tuple[Controls, np.ndarray]]:
        """The controls of each of [windows, samples], and the energies of it and of their error."""
        model, network, audio = self.model, self.weights["network"], windows / self.weights["gain"]
        by_film = self.inversion == "film" or (
            self._has_film and not (self.inversion or self.settings.autoencoder)
        )
        if self.settings.autoencoder:
            latents = encode(self.settings, self.weights["encoder"], audio)
        else:
            steps = 0 if by_film else inversion.STEPS
            latents = inversion.invert(model, network, self._probed, audio, steps=steps)
        latents = np.clip(np.asarray(latents), -_LATENT_BOUND, _LATENT_BOUND)
        probed = np.asarray(quick_jit(inversion.probe_energies, 0)(model, network, latents, audio))
        for latent, sound, energies in zip(latents, np.asarray(audio), probed, strict=True):
            controls = {"timbre": latent}
            if by_film:
                controls |= {name: self.controls[name].default for name in ("film", "level")}
                rms = np.sqrt(np.mean(np.square(sound, dtype=float)))
                level_db = self.controls["level"].limit(
                    np.array(20 * np.log10(rms / film.RMS + 1e-12), np.float16)
                )
                offsets = film.invert(
                    model, network, latent, np.float32(sound / 10 ** (level_db / 20))
                )
                other = controls | {"film": np.asarray(offsets), "level": level_db}
                errors = [
                    np.sum(
                        (self.render(x, seconds=1 / self.frame_rate) / self.weights["gain"] - sound)
                        ** 2
                    )
                    for x in (controls, other)
                ]
                # A sound that it has learned may be served best by its latent alone.
                controls = (controls, other)[int(np.argmin(errors))]
                energies = np.array([np.sum(sound**2), min(errors)])
            yield controls, energies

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
            for controls, own in self._invert(np.stack(batch)):
                frames.append(controls)
                energies += own
                if ends.popleft():
                    _warn_if_lost(*energies)
                    yield {name: np.stack([x[name] for x in frames]) for name in controls}
                    frames, energies = [], np.zeros(2)


def _warn_if_lost(energy: float, error: float) -> None:
    if error > _MOST_ERROR_SHARE * energy > 0:
        snr_db = 10 * math.log10(energy / error)
        warn(
            f"this PCINR cannot represent the sound (SNR {snr_db:.1f} dB): use the shipped "
            "model sounds, or train with --config=configs/diverse.py:framed"
        )
