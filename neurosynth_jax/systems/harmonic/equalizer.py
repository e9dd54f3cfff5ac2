"""A note's gains over frequency, for the noise and for the partials that have no fitted phase."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.systems.harmonic.settings import Settings

FITTED_HZ = 6500.0  # The waveform is fitted below this, and the gains take over above.
_RAMP_HZ = 1000.0
_KNEE_HZ = 3000.0
_LEAST, _MOST = -8.0, 3.0  # In nepers.
_NOISE_SHARE = 0.25  # Of the residual's energy, that the noise may add to the error.
_STEPS = 20


def _weights(settings: Settings, hz: Any, xp: Any) -> Any:
    """[..., equalizer_bands], which interpolate between the two bands beside each frequency."""
    top, last = settings.sample_rate / 2, settings.equalizer_bands - 1
    place = xp.log1p(xp.minimum(hz, top) * (1 / _KNEE_HZ)) * float(last / np.log1p(top / _KNEE_HZ))
    bands = np.arange(last + 1, dtype=np.float32).reshape(*[1] * place.ndim, -1)
    return xp.maximum(1 - xp.abs(place[..., None] - bands), 0)


def _share(settings: Settings, sine_hz: Any, xp: Any) -> Any:
    """How far the gains apply to each of [..., partials + modes]."""
    numbers = np.arange(sine_hz.shape[-1]).reshape(*[1] * (sine_hz.ndim - 1), -1)
    unphased = (numbers >= settings.phased_partials) & (numbers < settings.partials)
    return xp.clip((sine_hz - FITTED_HZ) * (1 / _RAMP_HZ), unphased.astype(np.float32), 1)


def _noise_hz(settings: Settings) -> np.ndarray:
    return np.linspace(0, settings.sample_rate / 2, settings.noise_bands, dtype=np.float32)


def gains(settings: Settings, levels: jax.Array, sine_hz: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of the sines and of the noise bands, for ln gains [frames or 1, equalizer_bands]."""
    levels = jnp.clip(levels, _LEAST, _MOST)
    sine_levels = jnp.sum(_weights(settings, sine_hz, jnp) * levels[:, None], axis=-1)
    noise_levels = levels @ _weights(settings, _noise_hz(settings), np).T.astype(np.float32)
    return jnp.exp(_share(settings, sine_hz, jnp) * sine_levels), jnp.exp(noise_levels)


def fit(
    settings: Settings,
    hz: np.ndarray,
    unfitted: np.ndarray,
    sine_hz: np.ndarray,
    sine_energy: np.ndarray,
    noise_energy: np.ndarray,
) -> np.ndarray:
    """The ln gains with which the sines and the noise have the energy `unfitted` at `hz`.

    In the band of the waveform's fit, whatever they add is error. There the loudest bands get
    less, as in reverse water-filling, and none is raised.
    """
    wanted = unfitted @ _weights(settings, hz, np) + 1e-20
    shares = np.append(_share(settings, sine_hz, np), np.ones(settings.noise_bands))
    weights = _weights(settings, np.append(sine_hz, _noise_hz(settings)), np)
    energy = np.append(sine_energy, noise_energy) * (shares > 0)
    is_fitted = _weights(settings, hz[hz > FITTED_HZ + _RAMP_HZ], np).sum(axis=0) == 0
    low = wanted[is_fitted]
    ceilings = np.geomspace(1e-4, 1, 100) * low.sum()
    allowed = np.minimum(low, ceilings[:, None]).sum(axis=1) <= _NOISE_SHARE * low.sum()
    wanted[is_fitted] = np.minimum(low, ceilings[max(allowed.sum() - 1, 0)])
    levels = np.zeros(settings.equalizer_bands)
    for _ in range(_STEPS):
        band_energy = (energy * np.exp(2 * shares * (weights @ levels))) @ weights + 1e-20
        levels = np.clip(levels + 0.4 * np.log(wanted / band_energy), _LEAST, _MOST * ~is_fitted)
    return levels
