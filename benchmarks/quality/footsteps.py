"""`footsteps` on the test split of its recordings, beside other runs and no training."""

import argparse
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import librosa
import numpy as np
from scipy import signal
from scipy.spatial import distance

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from benchmarks.quality import icgan_table
from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.dsp.loudness import SILENCE_DB, db_to_gain
from neurosynth_jax.evaluation.judge import Judge, band_spectrum
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.icgan import measures, model
from neurosynth_jax.systems.icgan.evaluate import judge_of
from neurosynth_jax.systems.icgan.instrument import IcganInstrument

_RATE, _HOP, _TAKES, _SEEDS, _SOUNDING_RANGE_DB = 16_000, 160, 10, 4, 45
Voice = Callable[[str, np.ndarray, int], np.ndarray]  # Of a class, a loudness curve and a seed.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="*", default=["footsteps"], help="trained on those steps")


def voice_of(instrument: ns.Instrument) -> Voice:
    return lambda name, loudness, seed: instrument.render(
        {f"class.{name}": 1, "loudness": loudness}, seed=seed
    )


def filtered_noise(train: Sequence[Piece]) -> Voice:
    """Noise with the spectrum of a training step of the class, under the loudness curve."""

    def voice(name: str, loudness: np.ndarray, seed: int) -> np.ndarray:
        rng, steps = np.random.default_rng(seed), [x.audio for x in train if x.label == name]
        _, power = signal.welch(steps[rng.integers(len(steps))], nperseg=512)
        taps, times = np.fft.fftshift(np.fft.irfft(power**0.5)), np.arange(len(loudness) * _HOP)
        noise = signal.fftconvolve(rng.standard_normal(len(times)), taps, "same")
        gains = np.interp(times, times[::_HOP], db_to_gain(loudness) * (loudness > SILENCE_DB))
        return (noise * gains / noise.std()).astype(np.float32)

    return voice


def _untrained(instrument: IcganInstrument) -> IcganInstrument:
    initialize = functools.partial(model.initial_weights, instrument.settings)
    weights = draw_weights(initialize, np.random.default_rng(0))
    return dataclasses.replace(instrument, weights=instrument.weights | weights)


def log_centroid(audio: np.ndarray) -> float:
    """Of librosa's spectral centroid, averaged over the frames by their RMS."""
    centroids = librosa.feature.spectral_centroid(y=audio, sr=_RATE)
    return float(np.log(np.average(centroids, weights=librosa.feature.rms(y=audio))))


def _guides() -> dict[str, list[np.ndarray]]:
    rng, samples = np.random.default_rng(0), np.arange(2 * _RATE)
    wandering = (np.interp(samples, samples[::1600], rng.uniform(-55, -15, 20)) for _ in range(3))
    voices = sorted((recordings_folder() / "voice").glob("*.flac"))
    return {
        "voices": [ns.read_audio(path, sample_rate=_RATE)[: 4 * _RATE] for path in voices],
        "irregular": [rng.normal(0, 10 ** (x / 20)).astype(np.float32) for x in wandering],
        "steady": [rng.normal(0, 0.1, _RATE).astype(np.float32)] * 3,
    }


def colour(voice: Voice, guides: Sequence[np.ndarray], real: Sequence[Piece]) -> dict[str, float]:
    """How the classes' mean log centroids under these loudness curves go with the real ones."""
    names, seeds = sorted({str(x.label) for x in real}), itertools.count()
    theirs = [np.mean([log_centroid(x.audio) for x in real if x.label == name]) for name in names]
    ours = [
        np.mean([log_centroid(voice(name, x, next(seeds))) for x in [*guides] * _SEEDS])
        for name in names
    ]
    found = {"correlation": float(np.corrcoef(ours, theirs)[0, 1])}
    wood = names.index("wood")
    return found | {"wood_hz": float(np.exp(ours[wood])), "real_hz": float(np.exp(theirs[wood]))}


def spread(judge: Judge, pieces: Sequence[Piece]) -> np.ndarray:
    """The mean distance between two sounds of a class: in the judge's features, and in spectra."""
    labels, sounds = np.array([x.label for x in pieces]), [x.audio for x in pieces]
    features = np.stack([rows.mean(axis=0) for rows in judge.embed(sounds)])
    return np.array(
        [
            np.mean([distance.pdist(rows[labels == name]).mean() for name in judge.classes])
            for rows in (features, np.stack([band_spectrum(audio) for audio in sounds]))
        ]
    )


def run(models: Sequence[str] = ("footsteps",)) -> dict[str, Any]:
    prepared, shipped = icgan_table.prepare("footsteps", "ICGAN"), ns.load("footsteps")
    judge, (train, _, test) = (
        judge_of(prepared.config, prepared.split),
        vars(prepared.split).values(),
    )
    instruments = {name: cast(IcganInstrument, ns.load(name)) for name in models}
    voices = {name: voice_of(x) for name, x in instruments.items()}
    voices["untrained"] = voice_of(_untrained(instruments[models[0]]))
    voices["filtered noise"] = filtered_noise(train)
    every = [*train, *prepared.split.validation, *test]
    real, labels = spread(judge, every), [str(x.label) for x in test]
    seconds = [measures.loudest_second(x, _RATE).audio for x in test]
    envelopes, *guides = (
        [shipped.encode(audio)["loudness"] for audio in sounds]
        for sounds in (seconds, *_guides().values())
    )
    chances = judge.probabilities(seconds)[range(len(test)), list(map(judge.classes.index, labels))]
    results: dict[str, Any] = {
        "test steps": {
            "recognised": judge.accuracy(seconds, labels),
            "probability": float(chances.mean()),
        }
    }
    for name, voice in voices.items():
        held = [
            Piece("", x, voice(x, shipped.gestures[f"class.{x}"][0], seed))
            for seed, x in enumerate(judge.classes * _TAKES)
        ]
        takes = list(map(voice, labels * _SEEDS, envelopes * _SEEDS, itertools.count()))
        results[name] = {
            "recognised": judge.accuracy(takes, labels * _SEEDS),
            "variety": (spread(judge, held) / real).tolist(),
            "colour": {k: colour(voice, x, every) for k, x in zip(_guides(), guides, strict=True)},
        }
        if name in instruments:
            results[name] |= icgan_table.score(prepared, instruments[name], envelopes_too=True)
        print(f"{name}: {results[name]}", flush=True)
    print(f"test steps: {results['test steps']}")
    return results
