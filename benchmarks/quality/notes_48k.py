"""The shipped `notes_48k` on instruments that it never heard, beside `notes` and baselines."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import soxr
from scipy import signal

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from benchmarks.quality.notes import largest_bins, scores, untrained
from neurosynth_jax.metrics import snr_db

_RATE, _LOW_RATE, _NUMBERS = 48_000, 16_000, 512
Sounds = Mapping[str, np.ndarray]


def _read(paths: list[Path], seconds: float, rate: int = _RATE) -> Sounds:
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
    return {name: soxr.resample(audio, _RATE, _LOW_RATE) for name, audio in sounds.items()}


def _treble_db(audio: np.ndarray) -> float:
    hz, _, power = signal.spectrogram(np.pad(audio, 1024), _RATE, "blackmanharris", 1024, 896)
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
    low, originals = _read(paths, seconds, _LOW_RATE), _read(paths, seconds)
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


def run() -> dict[str, Any]:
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
