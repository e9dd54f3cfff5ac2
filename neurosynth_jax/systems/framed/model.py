"""The network: a first layer of chosen sines, and the trained layers that supply the rest."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import dsp, parts
from neurosynth_jax.nn import FilmSiren
from neurosynth_jax.systems.framed import bands
from neurosynth_jax.systems.framed.first_layer import Sines, gains_at, sine_layer, spline
from neurosynth_jax.systems.framed.settings import LEVEL_FRAMES, SPAN, STRETCH, Settings

_SIZE, _HOP = 512, 256  # Of the output layer's spectra.
_BINS, _COLUMNS = _SIZE // 2 + 1, SPAN // _HOP + 1
_BANDS = 65  # In which the mapping network reads the first layer and sets the output's gains.
_WHITENING_BANDS = 25
_OMEGAS = (6.0, 12.0)  # Of each branch's first layer, in radians for an input at its RMS.
_HIGHEST_LOG_GAIN = 3.0
_TINY = 1e-18  # A power far below any sound's, which keeps silence finite.


class Timbre(NamedTuple):
    """One stretch's share of the code for the trained layers."""

    stretch: jax.Array  # [latent_size]
    frames: jax.Array  # [frames, frame_latent_size]


class Hidden(NamedTuple):
    """All that depends on `Sines` alone, and so stays fixed while a `Timbre` is sought."""

    audio: jax.Array  # [SPAN], of the first layer.
    spectra: jax.Array  # [real and imaginary, branches, columns, bins], of the hidden layers.
    features: jax.Array  # [columns, mapping_width]
    log_gains: jax.Array  # [branches, columns, bins]


def _triangles(bands: int, points: int) -> np.ndarray:
    """[bands, points], which interpolates linearly."""
    distances = np.linspace(0, bands - 1, points)[None] - np.arange(bands)[:, None]
    return np.maximum(1 - abs(distances), 0).astype(np.float32)


def _band_means(x: jax.Array, bands: int) -> jax.Array:
    weights = _triangles(bands, _BINS)
    return x @ (weights / weights.sum(axis=1, keepdims=True)).T


def _whitened_spectra(audio: jax.Array) -> jax.Array:
    """[2, columns, bins] with a flat envelope, so that the output's gains alone set the level."""
    spectra = dsp.stft(audio - audio.mean(), size=_SIZE, hop=_HOP)
    parts = jnp.stack([spectra.real, spectra.imag])
    envelope = _band_means(jnp.sum(parts**2, axis=0), _WHITENING_BANDS)
    return parts * jax.lax.rsqrt(envelope @ _triangles(_WHITENING_BANDS, _BINS) + 1e-6)[None]


class FramedSiren(nn.Module):
    """Maps one stretch's `Sines` and `Timbre` to its audio, [SPAN].

    Two `FilmSiren` branches take the first layer's output where PCINR's take time. One sees the
    units at their own levels, and makes their overtones. The other sees them all equally loud,
    and makes a dense, noisy spectrum. The output layer is a filter for each branch, which a
    mapping network sets from the whole code, plus the first layer's own sum.
    """

    settings: Settings

    def setup(self) -> None:
        s, small = self.settings, nn.initializers.variance_scaling(0.1, "fan_in", "normal")
        self.branches = [
            FilmSiren(s.width, s.layers, omega, 1.0, mapping_layers=0) for omega in _OMEGAS
        ]
        self.from_sines, self.from_timbre = nn.Dense(s.mapping_width), nn.Dense(s.mapping_width)
        self.mapping = [nn.Dense(s.mapping_width) for _ in range(s.mapping_layers - 1)]
        self.to_bands = nn.Dense(len(_OMEGAS) * _BANDS, kernel_init=small)
        self.to_bins = nn.Dense(len(_OMEGAS), kernel_init=small)

    def __call__(self, sines: Sines, timbre: Timbre) -> jax.Array:
        return self.output(self.hidden(sines), timbre)

    def hidden(self, sines: Sines) -> Hidden:
        layer = sine_layer(sines.cycles)
        powers = jnp.sum(gains_at(sines.gains, _COLUMNS) ** 2, axis=1) + _TINY
        # What the units miss is about as loud as the weaker of them, so levels count from theirs.
        log_level = jnp.mean(jnp.log(powers.mean(axis=0) + 1e-8 * powers.mean())) / 2
        gains, powers = sines.gains * jnp.exp(-log_level), powers * jnp.exp(-2 * log_level)

        bins = np.arange(_BINS, dtype=np.float32)[None]
        nearness = jnp.exp(-((bins - sines.cycles[:, None] * (_SIZE / STRETCH)) ** 2))
        per_bin = powers @ nearness
        covered = jnp.broadcast_to(jnp.tanh(nearness.sum(axis=0))[None], per_bin.shape)
        levels = jnp.log1p(30 * _band_means(per_bin, _BANDS)) / 4
        typical = jnp.mean(jnp.log(powers + 1e-4), axis=1, keepdims=True) / 4
        absolute = jnp.full_like(typical, jnp.tanh((log_level + 7) / 4))
        features = jnp.hstack([levels, _band_means(covered, _BANDS), typical, absolute])
        local = jnp.stack([covered, jnp.log1p(30 * per_bin) / 4], axis=-1)

        spectra, even = [], jax.lax.rsqrt(jnp.sum(gains**2, axis=1, keepdims=True) + 1e-4)
        for branch, own in zip(self.branches, (gains, gains * even), strict=True):
            own = own * jax.lax.rsqrt(jnp.sum(own**2, axis=(1, 2), keepdims=True) / 2 + 1e-4)
            quadrature = jnp.stack([own[:, 1], -own[:, 0]], axis=1)
            inputs = jnp.stack([layer(own), layer(quadrature)], axis=1)
            spectra.append(_whitened_spectra(branch(inputs, features.mean(axis=0))[:, 0]))
        return Hidden(
            layer(sines.gains),
            jnp.stack(spectra, axis=1) * (jnp.exp(log_level) * _SIZE / 4),
            self.from_sines(features),
            jnp.moveaxis(self.to_bins(local), -1, 0) + typical[None] - 2.5,
        )

    def output(self, hidden: Hidden, timbre: Timbre) -> jax.Array:
        latents = jnp.hstack(
            [
                jnp.broadcast_to(timbre.stretch[None], (_COLUMNS, len(timbre.stretch))),
                spline(len(timbre.frames), _COLUMNS) @ timbre.frames,
            ]
        )
        x = nn.silu(hidden.features + self.from_timbre(latents))
        for layer in self.mapping:
            x = x + nn.silu(layer(x))
        bands = self.to_bands(jnp.hstack([x, latents])).reshape(_COLUMNS, -1, _BANDS)
        log_gains = hidden.log_gains + bands.swapaxes(0, 1) @ _triangles(_BANDS, _BINS)
        gains = np.exp(_HIGHEST_LOG_GAIN) * nn.sigmoid(log_gains - _HIGHEST_LOG_GAIN)
        spectra = jax.lax.complex(*jnp.sum(gains[None] * hidden.spectra, axis=1))
        return hidden.audio + dsp.istft(spectra, size=_SIZE, hop=_HOP, length=SPAN)


parts.register_part("framed_siren", FramedSiren)
parts.register_part("banded_siren", bands.BandedSiren)


def network(settings: Settings) -> Any:
    return parts.network(settings, "network")


def blank_timbre(settings: Settings) -> Timbre:
    return Timbre(
        jnp.zeros(settings.latent_size), jnp.zeros((settings.frames, settings.frame_latent_size))
    )


def network_inputs(settings: Settings, sines: Sines, timbre: jax.Array, noise: Any) -> Any:
    """What the network takes, for the flat `timbre` of the controls."""
    if settings.bands:
        return sines, timbre.reshape(LEVEL_FRAMES, -1), noise
    stretch, frames = jnp.split(timbre, [settings.latent_size])
    return sines, Timbre(stretch, frames.reshape(settings.frames, -1))


def initial_params(settings: Settings, key: jax.Array) -> Any:
    sines = Sines(jnp.zeros(settings.units), jnp.zeros((settings.frames, 2, settings.units)))
    inputs = network_inputs(settings, sines, jnp.zeros(settings.timbre_size), jnp.zeros(SPAN))
    return network(settings).init(key, *inputs)["params"]
