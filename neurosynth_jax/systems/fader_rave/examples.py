"""Training examples: random stretches of the recordings, altered as RAVE alters them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy import signal

from neurosynth_jax.systems.fader_rave.settings import Settings

_SINGLE_SHARE = 0.55  # The share of swaps that move only one attribute.


def draw_audio(
    section: ConfigDict, sounds: Sequence[np.ndarray], rng: np.random.Generator, settings: Settings
) -> np.ndarray:
    """Audio of `frames` frames plus the encoder's margins. Short sounds are chained."""
    hop, margin, sample_rate = settings.hop, settings.encoder_reach, settings.sample_rate
    body = section.frames * hop
    audio = np.zeros(body + 2 * margin * hop)
    sound, start = sounds[int(rng.integers(len(sounds)))], margin * hop
    if rng.random() >= section.from_start:
        start -= int(rng.integers(-body // 2, max(len(sound) - body, 0) + 1))
    while start < len(audio):
        part = sound[max(-start, 0) : len(audio) - start]
        gain = 10 ** (rng.uniform(-section.gain_db, section.gain_db) / 20)
        audio[max(start, 0) :][: len(part)] = gain * part
        start += len(sound) + int(rng.integers(body // 4))
        sound = sounds[int(rng.integers(len(sounds)))]
    if rng.random() < section.all_pass_share:
        angle = 2 * np.pi * np.exp(rng.uniform(np.log(20), np.log(2000))) / sample_rate
        poles = np.array([1, -2 * 0.99 * np.cos(angle), 0.99**2])
        audio = signal.lfilter(poles[::-1], poles, audio)
    return (audio + rng.uniform(-0.5, 0.5, len(audio)) / 2**15).astype(np.float32)


def draw_swap(
    names: Sequence[str], rng: np.random.Generator, *, row: int, batch_size: int
) -> dict[str, Any]:
    """A random swap for `row`: the donor example, its direction, and each attribute's share."""
    count = 1 if rng.random() < _SINGLE_SHARE else rng.integers(1, len(names) + 2)
    shares = (rng.permutation(len(names)) < count) * np.float32(min(rng.uniform(0.1, 2), 1))
    donor = rng.integers(batch_size)
    return {
        "donor": np.int32(donor),
        "backwards": bool(donor == row or rng.random() < 0.5),
        "shares": dict(zip(names, shares, strict=True)),
    }
