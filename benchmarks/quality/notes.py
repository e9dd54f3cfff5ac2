"""The shipped `notes` on NSynth notes of instruments that it never heard."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import librosa
import numpy as np
import soxr

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.editing import morph
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.harmonic import modes
from neurosynth_jax.systems.harmonic.model import initial_params

_RATE = 16_000
_STRUCK = ("keyboard", "mallet", "guitar")
Sounds = Mapping[str, np.ndarray]


def _pitch(name: str) -> int:
    return int(name.split("-")[1])


def _groups(names: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {"struck and plucked": [], "all": []}
    for name in names:
        family = name.partition("_")[0]
        headline = ["struck and plucked"] if family in _STRUCK and 24 <= _pitch(name) <= 84 else []
        for group in (*headline, "all", family):
            groups.setdefault(group, []).append(name)
    return groups


def untrained(instrument: ns.Instrument) -> ns.Instrument:
    network = initial_params(instrument.settings, jax.random.key(0))
    return dataclasses.replace(instrument, weights=instrument.weights | {"network": network})


def largest_bins(audio: np.ndarray, numbers: int) -> np.ndarray:
    """The baseline: a bin costs three numbers, its place and its complex value."""
    spectrum = np.fft.rfft(audio)
    spectrum[np.argsort(-np.abs(spectrum))[numbers // 3 :]] = 0
    return np.fft.irfft(spectrum, len(audio))


def matching_pursuit(audio: np.ndarray, numbers: int) -> np.ndarray:
    """The model's own search for modes, with no network. A decaying sine costs four numbers."""
    seconds = np.arange(len(audio)) / _RATE
    found = modes.pursue(audio, count=numbers // 4, sample_rate=_RATE)
    hz, rates, amplitudes, phases = np.array(found).T[:, :, None]
    waves = amplitudes * np.exp(-rates * seconds) * np.sin(2 * np.pi * (hz * seconds + phases))
    return waves.sum(axis=0)


def transposition(
    instrument: ns.Instrument, whole: Sounds, codes: Mapping[str, Any], names: list[str]
) -> dict[str, float]:
    """The mean LSD over pairs of an instrument's notes, at one velocity, within an octave."""
    distances = []
    for source, target in itertools.permutations(names, 2):
        step = _pitch(target) - _pitch(source)
        alike = source.split("-")[::2] == target.split("-")[::2]
        if source not in codes or not alike or abs(step) > 12:
            continue
        moved = codes[source] | {"pitch": codes[source]["pitch"] + step}
        sampled = soxr.resample(whole[source], _RATE * 2 ** (step / 12), _RATE)
        estimates = instrument.render(moved, seconds=1), fit_length(sampled, _RATE)
        distances.append([lsd_db(whole[target][:_RATE], audio) for audio in estimates])
    ours, sampler = np.mean(distances, axis=0).tolist()
    return {"pairs": len(distances), "notes": round(ours, 2), "sampler": round(sampler, 2)}


def playing(instrument: ns.Instrument, codes: Mapping[str, Any]) -> dict[str, float]:
    """For the middle note of each instrument: tuning over five octaves, and morphs between them."""
    players = itertools.groupby(codes, key=lambda name: name.partition("-")[0])
    chosen = [codes[names[len(names) // 2]] for names in (list(group) for _, group in players)]
    cents, on_glide, jumps = [], [], []
    for code, pitch in itertools.product(chosen, range(36, 97, 4)):
        audio, hz = instrument.render(code | {"pitch": pitch}, seconds=1), librosa.midi_to_hz(pitch)
        spectrum = np.abs(np.fft.rfft(audio * np.hanning(_RATE), 32 * _RATE))
        near = np.arange(round(32 * hz / 1.12), round(32 * hz * 1.12))
        cents.append(abs(1200 * np.log2(near[spectrum[near].argmax()] / 32 / hz)))
    for start, end in itertools.combinations(chosen, 2):
        ends = start | {"pitch": 57}, end | {"pitch": 64}
        audio = instrument.render(morph(instrument, *ends, seconds=1))
        found = librosa.hz_to_midi(
            librosa.yin(audio, fmin=150, fmax=400, sr=_RATE, frame_length=1024)
        )
        on_glide.append(np.mean(np.abs(found - np.linspace(57, 64, len(found)))[2:-2] < 0.5))
        path = morph(
            instrument, ends[0], ends[1] | {"pitch": 57}, seconds=21 / instrument.frame_rate
        )
        sounds = [instrument.render({k: v[i] for k, v in path.items()}) for i in range(21)]
        steps = [lsd_db(*pair) for pair in itertools.pairwise(sounds)]
        jumps.append(max(steps) / np.median(steps))
    figures = {
        "cents, median": np.median(cents),
        "cents, worst": max(cents),
        "share on the glide, mean": np.mean(on_glide),
        "share on the glide, worst": min(on_glide),
        "largest step over the median, median": np.median(jumps),
        "largest step over the median, worst": max(jumps),
    }
    return {name: round(float(value), 2) for name, value in figures.items()}


def scores(originals: Sounds, estimates: Sounds, names: list[str]) -> list[float]:
    """The median SNR and the mean LSD."""

    def over(measure: Callable[..., float]) -> list[float]:
        return [measure(originals[name], estimates[name]) for name in names]

    return [round(float(np.median(over(snr_db))), 1), round(float(np.mean(over(lsd_db))), 2)]


def run() -> dict[str, Any]:
    paths = sorted((recordings_folder() / "nsynth/test").iterdir())
    whole = {path.stem: ns.read_audio(path, sample_rate=_RATE) for path in paths}
    originals = {name: audio[:_RATE] for name, audio in whole.items()}

    def replay(instrument: ns.Instrument) -> tuple[dict[str, Any], Sounds]:
        codes = dict(zip(originals, instrument.encode_many(originals.values()), strict=True))
        return codes, {name: instrument.render(code, seconds=1) for name, code in codes.items()}

    notes = ns.load("notes")
    codes, replayed = replay(notes)
    points = max(code["pitch"].size for code in codes.values())
    numbers = max(sum(v.size for k, v in code.items() if k != "pitch") for code in codes.values())
    print(f"A code has {numbers} numbers and {points} points of pitch")
    estimates = {"notes": replayed, "untrained": replay(untrained(notes))[1]}
    for size in (numbers + 1, numbers + points):
        estimates[f"DFT, {size // 3} bins"] = {
            k: largest_bins(v, size) for k, v in originals.items()
        }
    estimates[f"Matching pursuit, {numbers // 4} modes"] = {
        k: matching_pursuit(v, numbers) for k, v in originals.items()
    }
    if run_folder := os.environ.get("NEUROSYNTH_PCINR_RUN"):
        estimates["PCINR"] = replay(ns.load(Path(run_folder)))[1]
    else:
        print("NEUROSYNTH_PCINR_RUN may name a PCINR's run folder, to score beside it")

    results: dict[str, Any] = {"playing": playing(notes, codes)}
    print(results)
    for group, names in _groups(originals).items():
        results[group] = {
            "count": len(names),
            "snr_db, lsd_db": {k: scores(originals, v, names) for k, v in estimates.items()},
            "transposed lsd_db": transposition(notes, whole, codes, names),
        }
        print(f"{group}: {results[group]}")
    return results
