"""From mel to audio without a network: noise-shaped spectra, PGHI and Griffin-Lim.

Each works block by block and never revises emitted audio, so blocks join without clicks.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import dsp
from neurosynth_jax.dsp.fourier import overlap_frames
from neurosynth_jax.dsp.loudness import db_to_gain
from neurosynth_jax.dsp.mel import invert_mel
from neurosynth_jax.dsp.pghi import HANN_SPREAD, pghi
from neurosynth_jax.dsp.phase import (
    as_complex,
    as_parts,
    magnitudes_of,
    refine_phases,
    with_magnitudes,
)
from neurosynth_jax.systems.icgan.features import grain_of, rms_of
from neurosynth_jax.systems.icgan.settings import Settings


def _overlap(settings: Settings) -> int:
    return overlap_frames(settings.window, settings.hop)


def _lookahead(settings: Settings) -> int:
    """Frames at the end of a block that wait for their neighbours."""
    return _overlap(settings) + 2


def latency(settings: Settings) -> int:
    return _lookahead(settings) * settings.hop + settings.window // 2


def first_noise(settings: Settings) -> np.ndarray:
    size = _overlap(settings) * settings.hop
    return np.random.default_rng(0).uniform(-1, 1, size).astype(np.float32)


def first_spectra(settings: Settings) -> np.ndarray:
    frames = _overlap(settings) + _lookahead(settings)
    return np.zeros((2, frames, settings.window // 2 + 1), np.float32)


def draft(
    settings: Settings, earlier: jax.Array, white: jax.Array, mel: jax.Array, loudness: Any
) -> tuple[jax.Array, jax.Array]:
    """The noise to carry to the next block, and spectra with this mel and the noise's phases.

    A mel has no fine structure, and the smoothest spectrum that fits one would buzz.
    """
    noise = jnp.concatenate([earlier, white.ravel()])
    spectra = as_parts(dsp.stft(noise, size=settings.window, hop=settings.hop, center=False))
    magnitudes = magnitudes_of(spectra)
    mel = mel * grain_of(settings, magnitudes) if settings.grain else mel
    magnitudes = invert_mel(mel, magnitudes, settings.filters)
    if settings.level_gain:
        magnitudes *= (db_to_gain(loudness) / (rms_of(settings, magnitudes) + 1e-20))[:, None]
    return noise[white.size :], with_magnitudes(spectra, magnitudes)


def rephase(settings: Settings, before: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """`spectra` with phases from PGHI, continuing from the last frame of `before`."""
    real, imaginary = np.concatenate([before[:, -1:], spectra], axis=1)
    magnitudes = np.hypot(real, imaginary)
    phases = pghi(
        magnitudes,
        hop=settings.hop,
        spread=HANN_SPREAD * settings.window**2,
        first_phases=np.arctan2(imaginary[0], real[0]) if magnitudes[0].any() else None,
    )
    return np.stack([magnitudes * np.cos(phases), magnitudes * np.sin(phases)], dtype="f")[:, 1:]


@functools.partial(jax.jit, static_argnums=0)
def sound(settings: Settings, before: jax.Array, spectra: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Griffin-Lim on a block: the spectra to carry over, and audio `latency` samples late."""
    size, hop, frames, fixed = settings.window, settings.hop, spectra.shape[1], _overlap(settings)

    def to_audio(spectrum: jax.Array) -> jax.Array:
        length = (len(spectrum) + fixed) * hop
        return dsp.istft(spectrum, size=size, hop=hop, length=length, center=False)

    joined = jnp.concatenate([before, spectra], axis=1)
    refined = refine_phases(
        joined,
        (magnitudes_of(joined) * (joined[0] ** 2 + joined[1] ** 2 > 0))[fixed:],
        lambda spectrum: dsp.stft(to_audio(spectrum), size=size, hop=hop, center=False),
        iterations=settings.griffin_lim,
    )
    final = refined[:, : fixed + frames]
    audio = to_audio(as_complex(final))[fixed * hop : (fixed + frames) * hop]
    return jnp.concatenate([final[:, frames:], joined[:, fixed + frames :]], axis=1), audio
