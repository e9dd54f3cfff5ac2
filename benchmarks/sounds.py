"""Inverting recordings that were never trained on, beside codes that need no training.

python -m benchmarks sounds whole      # Music and speech at their own rates.
python -m benchmarks sounds 16k
python -m benchmarks sounds pcinr --model=runs/diverse-quick
"""

import argparse
import dataclasses
import functools
import io
import warnings
from collections.abc import Callable
from typing import Any

import av
import jax
import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder, time_in_turn
from benchmarks.recordings import held_out
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.evaluation.baselines import largest_mdct, low_pass
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.framed.evaluate import resynthesize
from neurosynth_jax.systems.framed.model import initial_params

_RMS, _OPUS_RATE = 0.05, 48_000
_SILENT_RMS = 10 ** (-50 / 20)
Sound = tuple[np.ndarray, int]
Codec = Callable[[np.ndarray, int], np.ndarray]


def opus(audio: np.ndarray, rate: int, *, kilobits: int) -> np.ndarray:
    file, wide = io.BytesIO(), resample(audio, from_rate=rate, to_rate=_OPUS_RATE)
    with av.open(file, "w", "ogg") as container:
        stream = container.add_stream("libopus", _OPUS_RATE, layout="mono")
        stream.bit_rate = 1000 * kilobits
        frame = av.AudioFrame.from_ndarray(wide[None], "flt", "mono")
        frame.sample_rate = _OPUS_RATE
        container.mux([*stream.encode(frame), *stream.encode(None)])
    with av.open(io.BytesIO(file.getvalue()), "r") as container:
        wide = np.hstack([frame.to_ndarray()[0] for frame in container.decode(audio=0)])
    return fit_length(resample(wide, from_rate=_OPUS_RATE, to_rate=rate), len(audio))


def _framed_codecs() -> dict[str, Codec]:
    """All have a number for every four samples."""
    trained = functools.cache(ns.load("sounds").for_rate)

    @functools.cache
    def untrained(rate: int) -> Any:
        weights = {"network": initial_params(trained(rate).settings, jax.random.key(0))}
        return dataclasses.replace(trained(rate), weights=weights)

    return {
        "sounds": lambda x, rate: resynthesize(trained(rate), x),  # type: ignore[arg-type]
        "untrained": lambda x, rate: resynthesize(untrained(rate), x),
        "low-pass": lambda x, _: low_pass(x, len(x) // 4),
        "largest MDCT coefficients": lambda x, _: largest_mdct(x, len(x) // 4),
    }


def _pcinr_codecs(model: str) -> dict[str, Codec]:
    trained: Any = ns.load(model)
    network = trained.model.initial_params(jax.random.key(0))
    untrained = dataclasses.replace(trained, weights=trained.weights | {"network": network})
    whole = sum(control.default.size for control in trained.controls.values())
    latent = trained.settings.latent_size
    return {
        "film": lambda x, _: resynthesize(trained, x),
        "film, untrained": lambda x, _: resynthesize(untrained, x),
        f"MDCT, {whole} numbers": lambda x, _: largest_mdct(x, whole),
        "latent": lambda x, _: resynthesize(trained.with_inversion("latent"), x),
        f"MDCT, {latent} numbers": lambda x, _: largest_mdct(x, latent),
    }


def _first_seconds(*patterns: str) -> list[Sound]:
    paths = sorted(path for pattern in patterns for path in recordings_folder().glob(pattern))
    return [(fit_length(ns.read_audio(x, sample_rate=16_000), 16_000), 16_000) for x in paths]


def _voices() -> list[Sound]:
    """Every second that is not silent."""
    paths = sorted(recordings_folder().glob("voice/*.flac"))
    sounds = (ns.read_audio(path, sample_rate=16_000) for path in paths)
    seconds = np.vstack([x[: len(x) // 16_000 * 16_000].reshape(-1, 16_000) for x in sounds])
    return [(x, 16_000) for x in seconds if x.std() > _SILENT_RMS]


def run_inversion() -> dict[str, Any]:
    """How fast `sounds` encodes and renders built-in notes, in times real time."""
    ratios = {}
    for rate, suffix in ((16_000, ""), (48_000, "_48k")):
        data = ns.load_config("diverse", {"data.count": 8, "data.sample_rate": rate}).data
        model, audio = ns.load("sounds").for_rate(rate), np.concatenate([*load_sounds(data).audio])
        tasks = {
            "realtime": functools.partial(model.encode, audio),
            "render_realtime": functools.partial(model.render, model.encode(audio)),
        }
        for name, seconds in time_in_turn(tasks, rounds=2).items():
            ratios[name + suffix] = round(len(audio) / rate / float(np.median(seconds)), 1)
    return {"ratios": ratios}


def add_sounds_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", choices=("whole", "16k", "pcinr"))
    parser.add_argument("--model", default="runs/diverse-quick", help="the PCINR")


def run_sounds(*, part: str, model: str) -> dict[str, Any]:
    codecs = _pcinr_codecs(model) if part == "pcinr" else _framed_codecs()
    names = ["snr_db", "lsd_db"]
    if part == "whole":
        pieces, names = held_out("test", seconds=3), ["zimtohrli", "visqol", "snr_db"]
        sets = {k: [(x * _RMS / x.std(), rate) for x, rate in v] for k, v in pieces.items()}
        codecs |= {f"Opus at {x}": functools.partial(opus, kilobits=x) for x in (16, 32, 64)}
    elif part == "16k":
        sets = {name: _first_seconds(f"{name}/**/*.flac") for name in ("nsynth/test", "footsteps")}
        sets["voices"] = _voices()
    else:
        families = "keyboard", "mallet", "guitar"
        sets = {"notes": _first_seconds(*(f"nsynth/test/**/{x}_*.flac" for x in families))}
    warnings.simplefilter("ignore", ns.AudioWarning)  # The scores say it.
    results = {}
    for kind, sounds in sets.items():
        for name, codec in codecs.items():
            scores = [suite.compare(x, codec(x, r), sample_rate=r, names=names) for x, r in sounds]
            results[f"{kind}, {name}"] = summary = suite.summarize(scores)
            cells = ", ".join(f"{k} {suite.as_text(k, x, digits=3)}" for k, x in summary.items())
            print(f"{kind} ({len(sounds)}), {name}: {cells}", flush=True)
    return results
