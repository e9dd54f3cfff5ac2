"""Audio as a loudness curve and a mel spectrogram, and the normalised image of the latter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.fourier import magnitude_blocks
from neurosynth_jax.dsp.loudness import SILENCE_DB, db_to_gain, gain_to_db
from neurosynth_jax.systems.icgan.settings import Settings

_FLOOR = 1e-5
_RELATIVE_FLOOR = 2e-4
_FADE_DB = (-95, -80)  # Below this, a frame holds only 16-bit quantisation noise.


class Features(NamedTuple):
    log_mel: np.ndarray  # [frames, bands]; with `level_gain`, of each frame at an RMS of one.
    loudness: np.ndarray  # [frames], in dBFS.


def rms_of(settings: Settings, magnitudes: Any) -> Any:
    """The RMS under the window of each of [frames, bins], by Parseval's theorem."""
    weights = np.pad(np.full(settings.window // 2 - 1, 2.0), 1, constant_values=1)
    weights /= settings.window * np.sum(settings.hann_window**2)
    return (magnitudes**2 @ weights.astype(np.float32)) ** 0.5


def measure(settings: Settings, audio: np.ndarray) -> Features:
    """Frame k is centred on sample k · hop."""
    mels, levels = [], []
    for block in magnitude_blocks(
        audio, window=settings.hann_window, hop=settings.hop, reflect=False
    ):
        rms, mel = rms_of(settings, block), block @ settings.filters
        if settings.level_gain:
            mel = np.maximum(mel / (rms[:, None] + 1e-20), _RELATIVE_FLOOR)
        mels.append(np.log(np.maximum(mel, _FLOOR)).astype(np.float32))
        levels.append(np.minimum(gain_to_db(rms), 0))
    return Features(np.concatenate(mels), np.concatenate(levels))


def silence(settings: Settings, frames: int) -> Features:
    log_mel = np.full((frames, settings.bands), np.log(_FLOOR), np.float32)
    return Features(log_mel, np.full(frames, SILENCE_DB, np.float32))


def grain_of(settings: Settings, magnitudes: Any) -> Any:
    """The mel of uniform white noise's magnitudes [frames, bins], over its expected value."""
    mean = np.sqrt(np.pi / 12 * np.sum(settings.hann_window**2)) * settings.filters.sum(axis=0)
    return magnitudes @ (settings.filters / mean[None]).astype(np.float32)


def summarize(settings: Settings, sounds: Sequence[Features]) -> dict[str, np.ndarray]:
    """The `centre` and the `scale` of images: to [−1, 1], or with `level_gain` standardised."""
    if settings.level_gain:
        rows = np.concatenate([x[loudness >= loudness.max() - 50] for x, loudness in sounds])
        centre, scale = rows.mean(axis=0), max(rows.std(axis=0).mean(), 0.1)
    else:
        low, high = np.log(_FLOOR), max(sound.log_mel.max() for sound in sounds)
        centre, scale = np.full(settings.bands, (high + low) / 2), max((high - low) / 2, 0.1)
    return {"centre": centre.astype(np.float32), "scale": np.array([scale], np.float32)}


def _by_band(values: Any, like: Any) -> Any:
    return values.reshape(*[1] * (like.ndim - 1), -1)


def masked(settings: Settings, image: Any, loudness: Any) -> Any:
    """With `level_gain`, fades the image to 0 in silent frames."""
    if not settings.level_gain:
        return image
    low, high = _FADE_DB
    return image * ((loudness[..., None] - low) / (high - low)).clip(0, 1)


def to_image(settings: Settings, statistics: Any, features: Features) -> Any:
    centre, scale = (_by_band(statistics[name], features.log_mel) for name in ("centre", "scale"))
    return masked(settings, (features.log_mel - centre) / scale, features.loudness)


def to_mel(statistics: Any, image: jax.Array) -> jax.Array:
    centre, scale = (_by_band(statistics[name], image) for name in ("centre", "scale"))
    return jnp.exp(jnp.clip(image * scale + centre, -20, 10))


def envelope(settings: Settings, loudness: jax.Array) -> jax.Array:
    """[..., 1] for the networks: the RMS as in the paper, or with `level_gain` its logarithm."""
    if settings.level_gain:
        return (jnp.maximum(loudness, _FADE_DB[0])[..., None] + 45) / 15
    return db_to_gain(loudness)[..., None]
