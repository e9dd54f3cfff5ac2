"""A finished run of the Sound Model Factory: its GRU beside its GAN, and beside no training."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy import signal, stats

import neurosynth_jax as ns
from benchmarks.harness import trainer_of
from benchmarks.quality import pads
from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.evaluation import plots
from neurosynth_jax.systems.sound_model import evaluate, gru, measures, mesh
from neurosynth_jax.systems.sound_model.pad import MESH_FILE, Pad
from neurosynth_jax.training.configs import flatten, load_config

_OCTAVES_HZ = (250, 500, 1000, 2000, 4000)
_SECONDS, _SHOWN_SECONDS, _EDGE_POINTS = 20, 4, 11


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workdir", type=Path, help="the run folder")
    parser.add_argument("--pictures", type=Path, help="a folder for logits.png and corners.png")


def filtered_noise(audio: np.ndarray) -> np.ndarray:
    """Noise with exactly the sound's spectrum."""
    spectrum = np.abs(np.fft.rfft(audio))
    turns = np.random.default_rng(0).random(len(spectrum))
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * turns), len(audio)).astype(np.float32)


def kurtosis(audio: np.ndarray, rate: int) -> float:
    """The geometric mean over five octaves of the Hilbert envelope's kurtosis. Noise has 3.2."""
    found = []
    for low in _OCTAVES_HZ:
        band = signal.butter(4, (low, min(2 * low, 0.49 * rate)), "bandpass", fs=rate, output="sos")
        envelope = np.abs(signal.hilbert(signal.sosfilt(band, audio)))
        found.append(stats.kurtosis(envelope, fisher=False))
    return float(stats.gmean(found))


def edge(instrument: ns.Instrument, start: np.ndarray, end: np.ndarray) -> dict[str, float]:
    """How steadily the mean mel spectrum leaves one corner and nears the other."""
    rows = []
    for x, y in np.linspace(start, end, _EDGE_POINTS):
        audio = instrument.render({"x": x, "y": y}, seconds=_SECONDS / 2)
        rows.append(judging.band_spectrum(judging.at_its_rate([audio], instrument.sample_rate)[0]))
    spectra = np.stack(rows)
    left, ahead = (np.sqrt(np.mean((spectra - spectra[[at]]) ** 2, axis=1)) for at in (0, -1))
    progress = left / (left + ahead)
    return {
        "apart_db": float(ahead[0]),
        "spearman": float(stats.spearmanr(progress, range(_EDGE_POINTS)).statistic),
        "least_step": float(np.diff(progress).min()),
        "largest_step": float(np.diff(progress).max()),
    }


def _reopen(workdir: Path) -> tuple[Any, Pad, np.ndarray]:
    stored = flatten(ConfigDict(json.loads((workdir / "config.json").read_bytes())["config"]))
    config = load_config(
        "sound_model", {k: x for k, x in stored.items() if k not in ("preset", "variants", "init")}
    )
    factory = trainer_of(config).system
    folder = workdir / "pads" / json.loads((workdir / "results.json").read_bytes())["pad"]
    with np.load(folder / MESH_FILE) as kept:
        pad = Pad(factory.train_gan(workdir), kept["corners"], mesh.Smoothing(**config.mesh))
        return factory, pad, kept["nodes"]


def _corners(factory: Any, pad: Pad, instrument: ns.Instrument) -> dict[str, dict[str, np.ndarray]]:
    """For each corner that is a recording: that, and each model's version of it."""
    rate, found = instrument.sample_rate, {}
    names = factory.config.corners.split(",")
    for name, latent, (x, y) in zip(names, pad.corners, mesh.PLACES, strict=False):
        if Path(name).is_file():
            audio, rms = ns.read_audio(name, sample_rate=rate), gru.RMS * instrument.settings.gain
            image = pad.generator.generate(latent[None], [None])[0]
            found[Path(name).parent.name] = {
                "recording": audio * rms / audio.std(),
                "GAN": pad.generator.sound(image, latent, samples=_SECONDS * rate, rms=rms, seed=0),
                "GRU": instrument.render({"x": x, "y": y}, seconds=_SECONDS),
                "filtered noise": filtered_noise(audio * rms / audio.std()),
            }
    return found


def run(workdir: Path, pictures: Path | None = None) -> dict[str, Any]:
    (factory, pad, nodes), instrument = _reopen(workdir), ns.load(workdir)
    rate, judge = instrument.sample_rate, judging.Judge.load(workdir / judging.FILE_NAME)
    untrained = pads.untrained(instrument)
    points = measures.points(pad, nodes, instrument)
    others = measures.points(pad, nodes, untrained, first_seed=len(points))
    rivals = {
        "GRU": [x.of_gru for x in points],
        "GRU, untrained": [x.of_gru for x in others],
        "filtered noise": [filtered_noise(x.of_gan) for x in others],
        "GAN, another seed": [x.of_gan for x in others],
    }
    of_gan = judge.logits(judging.at_its_rate([x.of_gan for x in points], rate))
    results: dict[str, Any] = {}
    for name, sounds in rivals.items():
        logits = judge.logits(judging.at_its_rate(sounds, rate))
        pairs = zip(points, sounds, strict=True)
        apart = [measures.spectrum_distance_db(x.of_gan, y, sample_rate=rate) for x, y in pairs]
        results[name] = measures.agreement(of_gan, logits) | {"spectrum_db": float(np.mean(apart))}
        if pictures and name == "GRU":
            (pictures / "logits.png").write_bytes(evaluate.draw_logits(judge, of_gan, logits))
    if factory.pitched:
        for name, voice in (("cents", instrument), ("cents, untrained", untrained)):
            results[name] = [pads.pitch_errors(voice, x) for x in (0, 0.5, 1)]
    else:
        corners = _corners(factory, pad, instrument)
        for name, versions in corners.items():
            results[f"kurtosis: {name}"] = {k: kurtosis(x, rate) for k, x in versions.items()}
        results["kurtosis, untrained"] = kurtosis(untrained.render(seconds=_SECONDS), rate)
        for start, end in ((0, 1), (2, 3), (0, 2), (1, 3)):
            results[f"edge {start}-{end}"] = edge(instrument, mesh.PLACES[start], mesh.PLACES[end])
        if pictures and corners:
            columns, shown = ("recording", "GAN", "GRU"), _SHOWN_SECONDS * rate
            rows = {name: [x[column][:shown] for column in columns] for name, x in corners.items()}
            (pictures / "corners.png").write_bytes(
                plots.spectrogram_grid(rows, columns, sample_rate=rate)
            )
    print("\n".join(f"{name}: {found}" for name, found in results.items()))
    return results
