"""Audio of any length to curves, a window at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.systems.fader_rave import model
from neurosynth_jax.systems.fader_rave.attributes import Curves, Meter
from neurosynth_jax.systems.fader_rave.settings import Settings

FRAMES = 64  # Frames in each window, not counting its margins.


@functools.partial(jax.jit, static_argnums=0)
def measure_window(meter: Meter, audio: jax.Array) -> Curves:
    curves = model.inner_curves(meter.settings, meter(audio[None]))
    return {name: curve[0] for name, curve in curves.items()}


@functools.partial(jax.jit, static_argnums=0)
def encode_window(meter: Meter, weights: Any, audio: jax.Array) -> Curves:
    """The controls for all but `encoder_reach` frames at each end of [samples]."""
    settings, whole = meter.settings, meter(audio[None])
    curves = model.inner_curves(settings, whole)
    timbre = model.infer(settings, weights, audio[None], whole).mean
    return {"timbre": timbre[0]} | {name: curves[name][0] for name in settings.attributes}


def by_windows(
    settings: Settings, function: Callable[[np.ndarray], Curves], audio: np.ndarray
) -> dict[str, np.ndarray]:
    """Curves whose frame k is centred on sample k·hop, up to the first at or past the end."""
    hop, margin = settings.hop, settings.encoder_reach * settings.hop
    frames, parts = -(-len(audio) // hop) + 1, []
    for start in range(-margin, frames * hop - margin, FRAMES * hop):
        size = FRAMES * hop + 2 * margin
        window = np.pad(audio[max(start, 0) : start + size], (max(-start, 0), 0))
        parts.append(jax.device_get(function(fit_length(window, size))))
    return {name: np.concatenate([part[name] for part in parts])[:frames] for name in parts[0]}
