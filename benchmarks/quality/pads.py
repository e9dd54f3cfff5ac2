"""How `winds` follows its pitch and breathes, and how the shipped pads fare over ten minutes.

`NEUROSYNTH_PADS` may name further models, with commas between.
"""

import dataclasses
import functools
import os
from typing import Any

import librosa
import numpy as np
from scipy import signal

import neurosynth_jax as ns
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import gru
from neurosynth_jax.systems.sound_model.measures import arpeggio_and_glide

_MINUTES, _LOOP_SECONDS = 10, 20


def untrained(pad: ns.Instrument) -> ns.Instrument:
    initialize = functools.partial(gru.initial_weights, pad.settings)
    return dataclasses.replace(pad, weights=draw_weights(initialize, np.random.default_rng(0)))


def breath_db(winds: ns.Instrument, x: float, pitch: int) -> float:
    """The power between the harmonics over the whole, by Welch's method."""
    rate, f0_hz = winds.sample_rate, librosa.midi_to_hz(pitch)
    audio = winds.render({"x": x, "pitch": pitch}, seconds=2)[rate // 4 :]
    hz, power = signal.welch(audio, rate, "blackmanharris", 2048)
    between = np.abs(hz / f0_hz % 1 - 0.5) < 0.25  # Half of all frequencies.
    return float(10 * np.log10(2 * power[between].sum() / power.sum()))


def pitch_errors(winds: ns.Instrument, x: float) -> dict[str, float]:
    """In cents, by librosa's YIN."""
    rate = winds.sample_rate
    wanted = arpeggio_and_glide(winds.settings.pitches, rate)
    audio = winds.render({"x": x, "pitch": wanted})
    heard = librosa.yin(audio, fmin=100, fmax=1500, sr=rate, frame_length=512, hop_length=160)
    wanted = wanted[::160]
    cents = 100 * np.abs(librosa.hz_to_midi(heard[: len(wanted)]) - wanted)
    between, gliding = abs(wanted % 1 - 0.5) < 0.25, np.arange(len(wanted)) >= 2 * rate // 160
    parts = {"arpeggio": ~gliding, "glide": gliding, "between semitones": between}
    return {name: float(np.median(cents[chosen])) for name, chosen in parts.items()}


def settling_ms(winds: ns.Instrument, x: float, start: int, end: int) -> float:
    """From a step to the end of the first of three periods that each repeat within 50 cents."""
    rate, oversampling = winds.sample_rate, 16
    audio = winds.render({"x": x, "pitch": np.repeat([start, end], rate // 5)})
    fine = signal.resample_poly(audio, oversampling, 1)[oversampling * (rate // 5) :]
    period = oversampling * rate / librosa.midi_to_hz(end)
    lags, size = np.arange(int(0.7 * period), int(1.45 * period)), round(period)

    def repeats(at: int) -> bool:
        errors = [
            np.sum((fine[at : at + size] - fine[at + lag : at + lag + size]) ** 2) for lag in lags
        ]
        return bool(abs(1200 * np.log2(lags[np.argmin(errors)] / period)) < 50)

    starts = range(0, len(fine) // 2, size // 4)
    first = next((at for at in starts if all(repeats(at + n * size) for n in range(3))), np.inf)
    return 1000 * (first + period) / (oversampling * rate)


def endurance(pad: ns.Instrument) -> dict[str, Any]:
    """Levels of every 100 ms under a wandering pad, and the likest stretch at a resting one."""
    rate, rng, stream, levels = pad.sample_rate, np.random.default_rng(0), pad.stream(), []
    stops = rng.uniform(-0.2, 1.2, (60 * _MINUTES + 1, 2)).clip(0, 1)
    for second in range(60 * _MINUTES):
        x, y = np.linspace(stops[second], stops[second + 1], rate).T
        levels += list(
            20 * np.log10(stream.process({"x": x, "y": y}).reshape(10, -1).std(axis=1) + 1e-9)
        )
    likeness = {}
    for x, y in ((0, 0), (1, 0), (0.5, 0.5), (0, 1), (1, 1)):
        audio = pad.render({"x": x, "y": y}, seconds=_LOOP_SECONDS).astype(float)[rate:]
        audio -= audio.mean()
        part, later = audio[:rate], audio[rate:]
        energies = signal.fftconvolve(later**2, np.ones(rate), "valid") * (part @ part)
        likeness[f"{x}, {y}"] = float(
            np.max(signal.correlate(later, part, "valid") / np.sqrt(energies))
        )
    return {"level_db": np.percentile(levels, [0, 50, 100]).tolist(), "likeness": likeness}


def run() -> dict[str, Any]:
    winds, steps = ns.load("winds"), ((64, 68), (68, 71), (71, 76), (76, 64))
    results: dict[str, Any] = {f"cents at x = {x}": pitch_errors(winds, x) for x in (0, 0.5, 1)}
    results["settling_ms"] = max(
        settling_ms(winds, x, *step) for x in (0, 0.5, 1) for step in steps
    )
    results["breath_db"] = [breath_db(winds, x, 70) for x in (0, 0.5, 1)]
    for name in [
        "winds",
        "textures",
        *filter(None, os.environ.get("NEUROSYNTH_PADS", "").split(",")),
    ]:
        results[name] = endurance(ns.load(name))
    print("\n".join(f"{name}: {found}" for name, found in results.items()))
    return results
