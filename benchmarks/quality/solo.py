"""The shipped Tone Transfer instruments on recordings that they never saw, judged by librosa."""

from pathlib import Path
from typing import Any

import librosa
import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from neurosynth_jax.analysis.melody import read_melody
from neurosynth_jax.evaluation.plots import spectrogram_grid
from neurosynth_jax.systems.tone_transfer import evaluate
from neurosynth_jax.systems.tone_transfer.examples import Frames

NAMES = ("violin", "flute", "trumpet", "saxophone")
_RATE, _HOP = 16_000, 256
_PICTURE = Path("runs/solo.png")
_REST_MARGIN_FRAMES = 3  # An RMS frame this near to a note overlaps it.


def _pitch(audio: np.ndarray) -> np.ndarray:
    """pYIN's, in MIDI; NaN where it finds none."""
    hz = librosa.pyin(
        audio, fmin=55, fmax=2100, sr=_RATE, frame_length=1024, hop_length=_HOP, resolution=0.2
    )[0]
    return librosa.hz_to_midi(hz)


def _power(audio: np.ndarray) -> np.ndarray:
    return librosa.feature.rms(y=audio, frame_length=1024, hop_length=_HOP)[0] ** 2 + 1e-14


def _read(folder: Path) -> list[np.ndarray]:
    return [ns.read_audio(path, sample_rate=_RATE) for path in sorted(folder.iterdir())]


def _replay(instrument: ns.Instrument, folder: Path) -> tuple[dict[str, float], list[np.ndarray]]:
    original = np.concatenate(_read(folder / "test"))
    controls = instrument.encode(original)
    frames = Frames.of(_read(folder / "train"), instrument.settings)
    mean = evaluate.mean_spectrum(frames, np.flatnonzero(frames.in_note))
    estimates = {"model": instrument.render(controls)}
    estimates |= evaluate.baselines(instrument.settings, mean, **controls)
    estimates = {name: audio[: len(original)] for name, audio in estimates.items()}
    wanted, level_db = _pitch(original), 10 * np.log10(_power(original))
    error_db = np.abs(10 * np.log10(_power(estimates["model"])) - level_db)
    scores = {
        "pitch": np.mean((np.abs(_pitch(estimates["model"]) - wanted) < 0.5)[~np.isnan(wanted)]),
        "loudness_db": error_db[level_db > level_db.max() - 40].mean(),
    }
    for name, audio in estimates.items():
        scores[f"loss, {name}"] = evaluate.score(original, audio, sample_rate=_RATE)[
            "spectral_loss"
        ]
    return scores, [original, estimates["model"], estimates["fixed spectrum"]]


def _annotated_pitch(annotation: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """In MIDI, with NaN in rests."""
    hz = annotation[np.searchsorted(annotation[:, 0], seconds).clip(0, len(annotation) - 1), 1]
    return librosa.hz_to_midi(np.where(hz > 0, hz, np.nan))


def sing(instrument: ns.Instrument, voice: np.ndarray, annotation: np.ndarray) -> dict[str, float]:
    found = instrument.encode(voice)
    controls, _ = instrument.adapt(found, voice)
    audio = instrument.render(
        controls, seconds=len(voice) / instrument.sample_rate, sample_rate=_RATE
    )
    pitch, power = _pitch(audio), _power(audio)
    wanted = _annotated_pitch(annotation, np.arange(len(pitch)) * _HOP / _RATE)
    wanted += np.median(controls["pitch"] - found["pitch"])
    notes = ~np.isnan(wanted)
    rests = np.convolve(notes, np.ones(2 * _REST_MARGIN_FRAMES + 1), "same") == 0
    return {
        "sung melody": np.mean(np.abs(pitch - wanted)[notes] < 0.5),
        "rests_db": 10 * np.log10(power[rests].mean() / power[notes].mean()),
    }


def raw_pitch_accuracy(voice: np.ndarray, annotation: np.ndarray, tracker: str) -> float:
    """The share of the annotation's voiced frames at which `encode` is within 50 cents."""
    pitch = read_melody(voice, sample_rate=_RATE, hop=64, tracker=tracker).pitch
    seconds, hz = annotation[annotation[:, 1] > 0].T
    found = np.interp(seconds, np.arange(len(pitch)) / 250, pitch)
    return float(np.mean(np.abs(found - librosa.hz_to_midi(hz)) < 0.5))


def run() -> dict[str, Any]:
    data = recordings_folder()
    voice = ns.read_audio(data / "voice/vocadito_1.flac", sample_rate=_RATE)
    annotation = np.loadtxt(data / "voice/vocadito_1_f0.csv", delimiter=",")
    results: dict[str, dict[str, float]] = {}
    sounds = {}
    for name in NAMES:
        instrument = ns.load(name)
        scores, audio = _replay(instrument, data / "solo" / name)
        results[name] = scores | sing(instrument, voice, annotation)
        sounds[name] = [sound[: 9 * _RATE] for sound in audio]
    results["raw pitch accuracy"] = {
        tracker: raw_pitch_accuracy(voice, annotation, tracker) for tracker in ("swift-f0", "yin")
    }
    results = {row: {k: round(float(v), 3) for k, v in s.items()} for row, s in results.items()}
    for row, scores in results.items():
        print(f"{row}: {scores}")
    _PICTURE.parent.mkdir(exist_ok=True)
    columns = ("recording", "model", "fixed spectrum")
    _PICTURE.write_bytes(spectrogram_grid(sounds, columns, sample_rate=_RATE))
    print(f"Spectrograms: {_PICTURE}")
    return results
