"""The Harmonic PCINR's speed, and its instruments on unseen notes."""

import dataclasses
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import librosa
import numpy as np
import soxr
from scipy import signal

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder, time_in_turn
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.editing import morph
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.harmonic import modes
from neurosynth_jax.systems.harmonic.model import initial_params
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.training.configs import load_config

_NOTES, _RENDER_SECONDS = 8, 10


def _pcinr() -> ns.Instrument:
    """Untrained, since its speed does not depend on its weights."""
    settings, key = Settings(), jax.random.key(0)
    latents = 0.2 * jax.random.normal(key, (64, settings.latent_size))
    network = jax.jit(Decoder(settings).initial_params)(key)
    return PcinrInstrument(
        settings, {"network": network, "latents": latents, "gain": np.float32(1)}
    )


def run_harmonic() -> dict[str, Any]:
    """The speed of the shipped `notes`, beside that of a PCINR of the paper's size."""
    config = load_config("diverse", {"data.count": _NOTES, "data.min_pitch": 36}).data
    notes = list(load_sounds(config).audio.take(range(_NOTES)))
    instruments = {"notes": ns.load("notes"), "pcinr": _pcinr()}
    found = list(instruments["notes"].encode_many(notes))
    again = (instruments["notes"].render(controls, seconds=1) for controls in found)
    print(
        f"The notes invert to a median SNR of {np.median(list(map(snr_db, notes, again))):.1f} dB"
    )

    def invert(instrument: ns.Instrument) -> list[Any]:
        return list(instrument.encode_many(notes))

    inverting = {name: functools.partial(invert, x) for name, x in instruments.items()}
    rendering = {
        name: functools.partial(
            x.render, found[0] if name == "notes" else {}, seconds=_RENDER_SECONDS
        )
        for name, x in instruments.items()
    }
    ratios: dict[str, Any] = {}
    for task, rivals, amount, rounds in (
        ("invert", inverting, _NOTES, 2),
        ("realtime", rendering, _RENDER_SECONDS, 9),
    ):
        rates = {k: amount / np.median(v) for k, v in time_in_turn(rivals, rounds=rounds).items()}
        print(f"{task}: {rates['notes']:.2f} s of audio a second; PCINR {rates['pcinr']:.2f}")
        ratios |= {task: rates["notes"], f"pcinr_{task}": rates["pcinr"]}
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}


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


def run_notes() -> dict[str, Any]:
    """The shipped `notes` on NSynth notes of instruments that it never heard."""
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


_FULL_RATE, _NUMBERS = 48_000, 512


def _read(paths: list[Path], seconds: float, rate: int = _FULL_RATE) -> Sounds:
    return {x.stem: ns.read_audio(x, sample_rate=rate)[: round(seconds * rate)] for x in paths}


def _replay(instrument: ns.Instrument, sounds: Sounds) -> Sounds:
    """From the code rounded to 16 bits over each part's own span."""

    def rounded(values: np.ndarray) -> np.ndarray:
        step = np.ptp(values) / 65_535
        return values.min() + np.round((values - values.min()) / step) * step if step else values

    codes = (jax.tree.map(rounded, code) for code in instrument.encode_many(sounds.values()))
    return {
        name: instrument.render(code, seconds=len(audio) / instrument.sample_rate)
        for (name, audio), code in zip(sounds.items(), codes, strict=True)
    }


def _low(sounds: Sounds) -> Sounds:
    return {name: soxr.resample(audio, _FULL_RATE, _RATE) for name, audio in sounds.items()}


def _treble_db(audio: np.ndarray) -> float:
    hz, _, power = signal.spectrogram(np.pad(audio, 1024), _FULL_RATE, "blackmanharris", 1024, 896)
    return float(10 * np.log10(power[(hz >= 8000) & (hz < 16_000)].sum()))


def _full_band(notes: ns.Instrument, paths: list[Path], seconds: float) -> dict[str, Any]:
    originals = _read(paths, seconds)
    ours, low = _replay(notes, originals), _low(originals)
    errors = [_treble_db(ours[name]) - _treble_db(audio) for name, audio in originals.items()]
    estimates = {"notes_48k": _low(ours), "notes": _replay(ns.load("notes"), low)}
    return {
        "treble_db, median and worst": np.round(
            [np.median(errors), max(errors, key=abs)], 1
        ).tolist(),
        "snr_db": {
            key: round(float(np.median([snr_db(low[name], found[name]) for name in low])), 1)
            for key, found in estimates.items()
        },
    }


def _nsynth(instruments: Mapping[str, Any], paths: list[Path], seconds: float) -> dict[str, Any]:
    low, originals = _read(paths, seconds, _RATE), _read(paths, seconds)
    estimates = {name: _low(_replay(x, originals)) for name, x in instruments.items()}
    points = round(seconds * instruments["notes_48k"].frame_rate) + 1
    for size in (_NUMBERS, _NUMBERS + points):
        estimates[f"DFT, {size // 3} bins"] = {k: largest_bins(x, size) for k, x in low.items()}
    groups = {"all": list(low)}
    for family in ("brass", "string"):
        groups[family] = [name for name in low if name.startswith(family)]
    return {
        f"{group} ({len(names)})": {
            key: scores(low, found, names) for key, found in estimates.items()
        }
        for group, names in groups.items()
        if names
    }


def run_notes_48k() -> dict[str, Any]:
    """The shipped `notes_48k` on instruments that it never heard, beside `notes` and baselines."""
    warnings.simplefilter("ignore", ns.AudioWarning)
    data, notes = recordings_folder(), ns.load("notes_48k")
    test = sorted((data / "nsynth/test").iterdir())
    noisy = [path for path in test if path.name.startswith(("brass", "string"))]
    both = {"notes_48k": notes, "untrained": untrained(notes)}
    rows = {
        "whole notes": lambda: _nsynth({"notes_48k": notes}, test, 4),
        "every fifth whole note": lambda: _nsynth(both, test[::5], 4),
        "first seconds": lambda: _nsynth(both, noisy, 1),
    }
    results = {}
    for name, measure in rows.items():
        results[name] = measure()
        print(f"{name}: {results[name]}", flush=True)
    for folder in ("sustained/trumpet", "struck/guitar"):
        paths = sorted((data / "full-band" / folder).iterdir())
        for seconds, chosen in ((1, paths), (4, paths[::3])):
            results[name := f"{folder}, {len(chosen)} of {seconds} s"] = _full_band(
                notes, chosen, seconds
            )
            print(f"{name}: {results[name]}", flush=True)
    return results
