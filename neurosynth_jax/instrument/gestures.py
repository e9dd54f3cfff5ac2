"""Timing for a take that has no guide, from loudness curves that an instrument has kept."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.loudness import db_to_gain, gain_to_db
from neurosynth_jax.errors import check_seed
from neurosynth_jax.instrument.capabilities import Gestures
from neurosynth_jax.instrument.controls import Controls, is_traced, take_frames

_TAKE_PEAK_DB, _AUDIBLE_DB, _RINGING_SECONDS = -16, 60, 0.03


def gestures_of(instrument: Any) -> dict[str, np.ndarray]:
    return instrument.gestures if isinstance(instrument, Gestures) else {}


def default_seconds(instrument: Any) -> float:
    """How long a sound lasts if nothing says: one gesture, or else one second."""
    return next((x.shape[1] / instrument.frame_rate for x in gestures_of(instrument).values()), 1.0)


def improvise(
    instrument: Any, controls: Mapping[str, ArrayLike], *, seconds: float, seed: int
) -> Controls:
    """By the seed, a class if none has a share, and a `loudness` curve if there is none."""
    if not (gestures := gestures_of(instrument)):
        return {}
    names, made = list(gestures), {}
    shares = {name: instrument.controls[name].as_curve(controls.get(name, 0)) for name in names}
    if is_traced(shares):
        is_blank = ~jnp.stack([curve.any() for curve in shares.values()]).any()
        chosen = is_blank * (seed % len(names) == np.arange(len(names)))
        made = {name: shares[name] + chosen[index] for index, name in enumerate(names)}
    elif not any(curve.any() for curve in shares.values()):
        check_seed(seed)
        made[names[seed % len(names)]] = np.ones(1, np.float32)
    if "loudness" not in controls:
        check_seed(seed)
        frames = instrument.frames_in(seconds)
        made["loudness"] = _loudness(gestures, shares | made, frames=frames, seed=seed)
    return made


def sounding_seconds(instrument: Any, loudness: np.ndarray) -> float:
    """Until a little after the last frame that can be heard beside the loudest."""
    last = np.flatnonzero(loudness >= loudness.max() - _AUDIBLE_DB)[-1]
    ended = len(loudness) > 1 and last + 1 < len(loudness)
    return (last + 1) / instrument.frame_rate + _RINGING_SECONDS if ended else np.inf


def makeup_gain(improvised: Controls) -> np.float32:
    """For a file: it brings a take that is as quiet as its recordings up to a usable level.

    A louder `loudness` would do that too, but the networks hear it as a harder stroke.
    """
    peak_db = np.max(improvised.get("loudness", 0))
    return np.float32(db_to_gain(max(_TAKE_PEAK_DB - peak_db, 0)))


def _loudness(
    gestures: Mapping[str, np.ndarray], shares: Controls, *, frames: int, seed: int
) -> np.ndarray:
    """Loudness [frames]: one gesture after another, each a blend by the `shares` at its start.

    Both map the controls of a group: to [count, gesture frames] in dBFS, and to curves.
    """
    rng, levels = np.random.default_rng(seed), np.stack(list(gestures.values()))
    amplitudes = db_to_gain(levels)
    kinds, count, length = levels.shape
    xp: Any = jnp if is_traced(shares) else np
    parts = []
    for start in range(0, frames, length):
        now = take_frames(shares, start, 1)
        weights = xp.stack([now[name][0] for name in gestures]) + 1e-12
        chosen = amplitudes[np.arange(kinds), rng.integers(count, size=kinds)]
        parts.append(weights / weights.sum() @ chosen)
    return gain_to_db(xp.concatenate(parts)[:frames])
