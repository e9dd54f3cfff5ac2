"""The shipped `sounds` on recordings that it never trained on, beside codes that need no training.

python -m benchmarks sounds --json
python -m benchmarks sounds sizes --plot=docs/sizes.png
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import soundfile
from matplotlib.figure import Figure
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.signal import windows
from scipy.sparse.linalg import lsqr

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.repair import find_damage, repair
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.framed import evaluate
from neurosynth_jax.systems.framed.evaluate import resynthesize
from neurosynth_jax.systems.framed.model import initial_params

_RATE, _NUMBERS, _SIZES = 16_000, 4000, (2000, 4000, 8000)
_SILENT_RMS = 10 ** (-50 / 20)
_KNOTS, _LEAST_SQUARES_STEPS = 64, 40
_PARTS = ("table", "sizes", "repair")
Codec = Callable[[np.ndarray], np.ndarray]


def untrained_sine_layer(audio: np.ndarray, numbers: int) -> np.ndarray:
    """Sines at the second's strongest bands, with two gains in each 16 ms, joined by lines."""
    powers = abs(np.fft.rfft(audio * windows.tukey(len(audio), 0.1))) ** 2
    time, bins, cycles = np.arange(len(audio)), np.arange(len(powers)), []
    # About the share of a partial that a unit follows, from so many cycles away.
    response = 1 / (1 + (np.arange(-_KNOTS, _KNOTS + 1) / (0.4 * _KNOTS)) ** 4)
    for _ in range(round(numbers / (2 * _KNOTS + 1))):
        cycles.append(best := int(np.convolve(powers, response, "same").argmax()))
        powers *= (1 - 1 / (1 + (2 * (bins - best) / _KNOTS) ** 8)) ** 2
    phases = 2 * np.pi * np.outer(time, cycles) / len(audio)
    waves = np.hstack([np.sin(phases), np.cos(phases)]).astype(np.float32)
    knot, share = np.divmod(time * (_KNOTS - 1) / len(audio), 1)
    values = np.hstack([(1 - share)[:, None] * waves, share[:, None] * waves])
    columns = knot.astype(int)[:, None] * waves.shape[1] + np.arange(values.shape[1])
    starts = np.arange(len(audio) + 1) * values.shape[1]
    layer = sparse.csr_array((values.ravel(), columns.ravel(), starts))
    return layer @ lsqr(layer, audio, atol=0, btol=0, iter_lim=_LEAST_SQUARES_STEPS)[0]


def _test_sets() -> dict[str, list[np.ndarray]]:
    def read(folder: str) -> list[np.ndarray]:
        paths = sorted((recordings_folder() / folder).rglob("*.flac"))
        return [fit_length(ns.read_audio(path, sample_rate=_RATE), _RATE) for path in paths]

    voice = [second for seconds in _voices().values() for second in seconds]
    return {"nsynth/test": read("nsynth/test"), "voice": voice, "footsteps": read("footsteps")}


def _voices() -> dict[str, list[np.ndarray]]:
    """Each recording's seconds that are not silent."""
    voices = {}
    for path in sorted((recordings_folder() / "voice").glob("*.flac")):
        audio = ns.read_audio(path, sample_rate=_RATE)
        seconds = audio[: len(audio) // _RATE * _RATE].reshape(-1, _RATE)
        voices[path.stem] = [x for x in seconds if x.std() > _SILENT_RMS]
    return voices


def _codecs(numbers: int) -> dict[str, Codec]:
    """The trained layers' weights do not depend on the size of the code, so one set serves all."""
    model = ns.load("sounds")
    settings = dataclasses.replace(model.settings, numbers_per_second=numbers)
    trained: Any = dataclasses.replace(model, settings=settings)
    network = jax.jit(initial_params, static_argnums=0)(settings, jax.random.key(0))
    untrained = dataclasses.replace(trained, weights={"network": network})
    return {
        "sounds": functools.partial(resynthesize, trained),
        "the same, untrained": functools.partial(resynthesize, untrained),
        "one untrained sine layer": functools.partial(untrained_sine_layer, numbers=numbers),
        "low-pass": functools.partial(evaluate.low_pass, numbers=numbers),
        "largest MDCT coefficients": functools.partial(evaluate.largest_mdct, numbers=numbers),
    }


def _scores(sounds: list[np.ndarray], codecs: dict[str, Codec]) -> dict[str, list[float]]:
    """Each codec's median SNR and mean LSD."""
    scores = {}
    for name, codec in codecs.items():
        pairs = ((x, codec(x)) for x in sounds)
        snrs, lsds = np.transpose([(snr_db(*pair), lsd_db(*pair)) for pair in pairs])
        scores[name] = [round(float(np.median(snrs)), 1), round(float(lsds.mean()), 2)]
    return scores


def _repair_gains(path: Path, rate: int) -> dict[str, float]:
    """The SNR that is gained on a recording clipped at half its peak, or with 10 ms dropouts."""
    clean, model, gains = ns.read_audio(path, sample_rate=rate), ns.load("sounds"), {}
    time, level = np.arange(len(clean)), abs(clean).max() / 2
    dropouts = (time + rate // 4) % (rate // 2 + 77) < rate // 100
    for kind, broken in (("clipped", clean.clip(-level, level)), ("dropouts", clean * ~dropouts)):
        damage = find_damage(broken, sample_rate=rate)
        good = ~(damage.clipped | damage.dropped)
        cubic = CubicSpline(time[good], broken[good])(time)
        for method, audio in (("repair", repair(model, broken, damage)), ("cubic", cubic)):
            gains[f"{kind}, {method}"] = round(snr_db(clean, audio) - snr_db(clean, broken), 1)
    return gains


def _plot(by_size: dict[str, dict[int, Any]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axis, (name, sizes) in zip(figure.subplots(1, len(by_size)), by_size.items(), strict=True):
        for codec in sizes[_NUMBERS]:
            axis.semilogx(_SIZES, [sizes[size][codec][0] for size in _SIZES], "o-", label=codec)
        axis.set(title=name, xlabel="Numbers a second", ylabel="Median SNR, dB")
        axis.set_xticks(_SIZES, [f"{size:,}" for size in _SIZES])
        axis.minorticks_off()
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", nargs="?", choices=_PARTS, help="all by default")
    parser.add_argument("--plot", type=Path, help="where to draw the SNR against the code's size")


def run(*, part: str | None, plot: Path | None) -> dict[str, Any]:
    sets = _test_sets()
    results: dict[str, Any] = {}

    def record(name: str, value: Any) -> Any:
        print(f"{name}: {value}", flush=True)
        return results.setdefault(name, value)

    if part in (None, "table"):
        for name, sounds in (_voices() | sets).items():
            record(f"{name}, {len(sounds)} sounds", _scores(sounds, _codecs(_NUMBERS)))
    if part in (None, "sizes"):
        by_size: dict[str, dict[int, Any]] = {name: {} for name in sets}
        for size in _SIZES:
            codecs = {k: codec for k, codec in _codecs(size).items() if k != "the same, untrained"}
            for name, sounds in sets.items():
                some = sounds[:: -(-len(sounds) // 20)]
                by_size[name][size] = record(f"{name} at {size}", _scores(some, codecs))
        if plot:
            _plot(by_size, plot)
    if part in (None, "repair"):
        for path in sorted((recordings_folder() / "voice").glob("*.flac")):
            for rate in (soundfile.info(path).samplerate, _RATE):
                record(f"{path.stem} at {rate} Hz", _repair_gains(path, rate))
    return results
