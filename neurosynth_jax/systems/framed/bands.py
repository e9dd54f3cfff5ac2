"""The full-band network. Its `timbre` is the level of what the sines miss, band by band."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import dsp
from neurosynth_jax.dsp.fourier import hann, tukey
from neurosynth_jax.dsp.mel import auditory_bands, band_means
from neurosynth_jax.nn import FilmSiren
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer
from neurosynth_jax.systems.framed.settings import LEVEL_FRAMES, SPAN, STRETCH, Settings

FLOOR_DB = -140.0  # The level of a silent band.
_HOP = SPAN // (LEVEL_FRAMES - 1)
_SIZE, _BINS = 2 * _HOP, _HOP + 1
_NEPERS_PER_DB = np.float32(np.log(10) / 10)  # Of a power.
_OMEGA = 6.0  # In radians for an input at its RMS.
_TINY = 10 ** (FLOOR_DB / 10)


def _spectra(audio: jax.Array) -> jax.Array:
    """[real and imaginary, LEVEL_FRAMES, bins]. White noise has the power of one of its samples."""
    spectra = dsp.stft(audio / np.float32(np.linalg.norm(hann(_SIZE))), size=_SIZE, hop=_HOP)
    return jnp.stack([spectra.real, spectra.imag])  # ONNX has no complex numbers.


def _power(spectra: jax.Array) -> jax.Array:
    return spectra[0] ** 2 + spectra[1] ** 2


def band_levels_db(residual: jax.Array, bands: int) -> jax.Array:
    """The `timbre` of [SPAN] audio, as [LEVEL_FRAMES, bands]."""
    taper = tukey(SPAN, 2 * (SPAN - STRETCH) / SPAN).astype(np.float32)  # A cut edge would leak.
    return jnp.log(band_means(_power(_spectra(residual * taper)), bands) + _TINY) / _NEPERS_PER_DB


class BandedSiren(nn.Module):
    """Maps a stretch's `Sines`, its band levels and [SPAN] noise to its audio, [SPAN].

    A `FilmSiren` takes the first layer's output where PCINR takes time. It makes overtones of the
    units, and an envelope that lets the noise pulse with them. A small network then blends the two
    in each bin, and the blend is brought to the band levels.
    """

    settings: Settings

    @nn.compact
    def __call__(self, sines: Sines, levels_db: jax.Array, noise: jax.Array) -> jax.Array:
        s, layer = self.settings, sine_layer(sines.cycles)
        to_bins = auditory_bands(s.bands, _BINS)
        audio, levels = layer(sines.gains), levels_db * _NEPERS_PER_DB
        shape = (levels - levels.mean(axis=1, keepdims=True)) / 4

        # Weak units are raised, which sharpens the pulses that they make together.
        powers = jnp.sum(sines.gains**2, axis=1, keepdims=True)
        gains = sines.gains * (powers + 1e-4 * powers.mean() + _TINY) ** -0.25
        gains *= jax.lax.rsqrt(jnp.sum(gains**2, axis=(1, 2), keepdims=True) / 2 + 1e-7)
        quadrature = jnp.stack([gains[:, 1], -gains[:, 0]], axis=1)
        siren = FilmSiren(s.width, s.layers, _OMEGA, 1.0, mapping_layers=0, outputs=2)
        overtones, envelope = siren(
            jnp.stack([layer(gains), layer(quadrature)], 1), shape.mean(0)
        ).T

        def at_level(spectra: jax.Array, wanted: jax.Array | float) -> jax.Array:
            found = jnp.log(band_means(_power(spectra), s.bands) + _TINY)
            return jnp.exp((wanted - found) @ to_bins / 2)[None]

        sources = overtones - overtones.mean(), noise * nn.softplus(1 + 30 * envelope)
        tonal, noisy = (x * at_level(x, 0) for x in map(_spectra, sources))

        bins = np.arange(_BINS, dtype=np.float32)[None]
        nearness = jnp.exp(-((bins - sines.cycles[:, None] * (_SIZE / STRETCH)) ** 2))
        padded = jnp.pad(levels, 1, mode="edge")
        around = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
        local: list[Any] = [
            jnp.log1p(_power(_spectra(audio)) * jnp.exp(-levels @ to_bins)) / 4,
            jnp.tanh(jnp.tanh(powers[:, 0].mean(0, keepdims=True) / _TINY) @ nearness),
            jnp.log(_power(tonal) + 0.1) / 2,
            np.log1p(bins) / 3 - 1,
            *(jnp.tanh((x - levels) / 4) @ to_bins for x in around),
        ]
        x = nn.Dense(s.mapping_width)(jnp.stack(jnp.broadcast_arrays(*local), axis=-1))
        x = nn.silu(x + nn.Dense(s.mapping_width)(shape)[:, None])
        for _ in range(s.mapping_layers - 1):
            x = x + nn.silu(nn.Dense(s.mapping_width)(x))
        outputs = jnp.tanh(nn.Dense(3, kernel_init=nn.initializers.normal(0.01))(x))
        of_tonal, of_noisy, correction = jnp.exp(2 * jnp.moveaxis(outputs, -1, 0))[:, None]
        blend = of_tonal * tonal + of_noisy * noisy
        blend *= at_level(blend, levels) * correction * np.float32(np.linalg.norm(hann(_SIZE)))
        return audio + dsp.istft(jax.lax.complex(*blend), size=_SIZE, hop=_HOP, length=SPAN)
