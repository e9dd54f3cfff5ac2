"""ICGAN's speed, and `footsteps` on unseen steps."""

import argparse
import dataclasses
import functools
import itertools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import librosa
import numpy as np
from flax import traverse_util
from scipy import signal
from scipy.spatial import distance

import neurosynth_jax as ns
from benchmarks.harness import (
    PYTORCH,
    eager_and_compiled,
    lead,
    recordings_folder,
    repeated_step,
    start_peer,
    time_in_turn,
    trainer_of,
)
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.split import Piece, Split
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.dsp.loudness import SILENCE_DB, db_to_gain
from neurosynth_jax.evaluation.judge import Judge, band_spectrum
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.icgan import features, measures, model
from neurosynth_jax.systems.icgan.evaluate import judge_of
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.training.configs import load_config

_CLASSES, _BATCH_SIZE, _RENDER_SECONDS = 7, 16, 20


def _paper_run() -> Any:
    config = load_config("icgan:paper", {"train.batch_size": _BATCH_SIZE})
    rng, swell = np.random.default_rng(0), 0.06 + 0.05 * np.sin(np.arange(64_000) / 3000)
    clips = [Clip(f"{n}", f"{n}", label=f"{n}") for n in range(_CLASSES)]
    sounds = [rng.normal(0, swell).astype(np.float32) for _ in clips]
    return trainer_of(config, Sounds(clips, Storage(sounds), 16_000))


def _against_pytorch(trainer: Any, state: Any) -> float:
    batch = trainer.system.batch(0, slice(None))
    given = traverse_util.flatten_dict(state["params"], sep="/") | batch
    train = repeated_step(trainer, state, batch)
    with (
        start_peer("ports Icgan", PYTORCH, environment="pytorch") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        path = Path(folder, "given.npz")
        np.savez(
            path, envelope=features.envelope(trainer.system.settings, batch["loudness"]), **given
        )
        peer("load", path=str(path))
        errors: dict[str, float] = {}
        for step in (1, 2):  # The second step's losses show the first one's gradients.
            found = train()
            errors |= {
                f"{k} {step}": abs(float(found[k]) / v - 1) for k, v in peer("train").items()
            }
        print("Differences from PyTorch:", ", ".join(f"{k} {v:.1e}" for k, v in errors.items()))
        if max(errors.values()) > 0.01:
            raise SystemExit("the two do not compute the same thing")
        return lead("train", {"ours": train} | eager_and_compiled(peer, "train"), rounds=4)


def run_icgan() -> dict[str, Any]:
    """ICGAN at the paper's size, against the clock and our own port to PyTorch."""
    paper = _paper_run()
    state = paper.initial_state()
    instrument = paper.instrument(state)
    instrument = dataclasses.replace(instrument, weights=jax.device_put(instrument.weights))
    voices = {
        "realtime": instrument,
        "realtime_griffin_lim": instrument.with_vocoder("griffin-lim"),
    }
    controls = {"loudness": -20, "class.0": 1}
    rivals = {
        k: functools.partial(x.render, controls, seconds=_RENDER_SECONDS) for k, x in voices.items()
    }
    ratios = {k: _RENDER_SECONDS / np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}
    ratios["train"] = _against_pytorch(paper, state)
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}


_RATE, _HOP, _TAKES, _SEEDS, _SOUNDING_RANGE_DB = 16_000, 160, 10, 4, 45
Voice = Callable[[str, np.ndarray, int], np.ndarray]  # Of a class, a loudness curve and a seed.


def add_footsteps_arguments(parser: argparse.ArgumentParser) -> None:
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


def _blending(instrument: IcganInstrument, judge: Judge, split: Split) -> dict[str, Any]:
    deviation = instrument.about["training"]["config"]["loss"]["spread"]
    found = measures.quality(instrument, judge, split.test, split.train, spread=deviation)
    for row, with_envelope in (("classes", False), ("envelopes too", True)):
        options = {"pairs": 16, "points": 100, "with_envelope": with_envelope}
        found[row] = measures.control(measures.walk(instrument, judge, split.test, **options))  # type: ignore[arg-type]
    return found


def run_footsteps(models: Sequence[str] = ("footsteps",)) -> dict[str, Any]:
    """`footsteps` on the test split of its recordings, beside other runs and no training."""
    config = ns.load_config("icgan:cpu", {"data.source": str(recordings_folder() / "footsteps")})
    prepared, shipped = trainer_of(config).system, ns.load("footsteps")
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
            results[name] |= _blending(instruments[name], judge, prepared.split)
        print(f"{name}: {results[name]}", flush=True)
    print(f"test steps: {results['test steps']}")
    return results
