"""Tone Transfer's speed, and its 16 kHz instruments on unseen recordings."""

import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import librosa
import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import (
    TENSORFLOW,
    Peer,
    eager_and_compiled,
    lead,
    recordings_folder,
    relative_error,
    start_peer,
    time_in_turn,
)
from neurosynth_jax.analysis.melody import read_melody
from neurosynth_jax.dsp.oscillators import Oscillators, harmonic_synth_step
from neurosynth_jax.evaluation.plots import spectrogram_grid
from neurosynth_jax.systems.tone_transfer import evaluate
from neurosynth_jax.systems.tone_transfer.examples import Frames

_RATE, _HOP, _HARMONICS = 16_000, 64, 60
_SOUNDS, _FRAMES = 4, 1000  # 16 s, as four of the paper's examples.
_RENDER_SECONDS, _BLOCK_FRAMES, _BLOCKS = 30, 4, 3000


def _synthesize(f0_hz: jax.Array, amplitudes: jax.Array) -> jax.Array:
    def one(f0_hz: jax.Array, amplitudes: jax.Array) -> jax.Array:
        # As ddsp does: start at the first frame, a sample into the cycle, and repeat the last.
        state = Oscillators(f0_hz[:1] / _RATE, f0_hz[:1], amplitudes[0], jnp.zeros(1))
        later = (jnp.concatenate([x[1:], x[-1:]]) for x in (f0_hz, amplitudes))
        return harmonic_synth_step(state, *later, sample_rate=_RATE, hop=_HOP)[1]

    return jax.lax.map(lambda sound: one(*sound), (f0_hz, amplitudes))


_OURS = {
    "synth": jax.jit(_synthesize),
    "synth_gradient": jax.jit(jax.grad(lambda *x: jnp.sum(_synthesize(*x) ** 2), argnums=1)),
}


def _give_controls(peer: Peer, folder: Path, frames: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    vibrato = 1 + 0.005 * np.sin(np.arange(frames) / 7)
    f0_hz = np.float32(np.geomspace(110, 660, _SOUNDS)[:, None] * vibrato)
    amplitudes = np.float32(rng.random((_SOUNDS, frames, _HARMONICS)) / np.arange(1, 61))
    np.savez(folder / "controls.npz", f0_hz, amplitudes)
    peer("load", path=str(folder / "controls.npz"), hop=_HOP, sample_rate=_RATE)
    return np.asarray(f0_hz), np.asarray(amplitudes)


def _against_ddsp() -> dict[str, float]:
    ratios = {}
    with (
        start_peer("ddsp_core", TENSORFLOW, environment="tensorflow") as peer,
        tempfile.TemporaryDirectory() as name,
    ):
        # Compared over 0.1 s only, because ddsp's phase soon drifts in float32.
        controls = _give_controls(peer, Path(name), 25)
        for task, theirs in np.load(Path(name, "theirs.npz")).items():
            error = relative_error(np.asarray(_OURS[task](*controls)), theirs)
            print(f"{task}: differs from ddsp by {error:.1e}")
            if error > 0.01:
                raise SystemExit("the two do not compute the same thing")
        on_device = jax.device_put(_give_controls(peer, Path(name), _FRAMES))
        for task, ours in _OURS.items():
            rivals = {"ours": functools.partial(ours, *on_device)}
            ratios[task] = lead(task, rivals | eager_and_compiled(peer, "run", name=task), rounds=7)
    return ratios


def _against_the_clock() -> dict[str, float]:
    violin = ns.load("violin")
    wave = np.sin(np.arange(round(_RENDER_SECONDS * violin.frame_rate)) / 100)
    controls = {"pitch": 70 + 6 * wave, "loudness": -22 + 5 * wave}
    rivals = {"render": lambda: violin.render(controls)}
    realtime = _RENDER_SECONDS / np.median(time_in_turn(rivals, rounds=9)["render"])

    stream, seconds = violin.stream(), []
    block = {name: curve[:_BLOCK_FRAMES] for name, curve in controls.items()}
    stream.process(block)
    for _ in range(_BLOCKS):
        start = time.perf_counter()
        stream.process(block)
        seconds.append(time.perf_counter() - start)
    median, slow = np.percentile(seconds, (50, 99))
    print(f"16 ms blocks: median {1e3 * median:.2f} ms, 99th percentile {1e3 * slow:.2f} ms")
    return {"realtime": float(realtime), "block_p99": _BLOCK_FRAMES / violin.frame_rate / slow}


def run_tone_transfer() -> dict[str, Any]:
    """The harmonic synthesiser against the `ddsp` package's, and the violin against the clock."""
    ratios = _against_ddsp() | _against_the_clock()
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}


NAMES = ("violin", "flute", "trumpet", "saxophone")
_SOLO_HOP = 256
_PICTURE = Path("runs/solo.png")
_REST_MARGIN_FRAMES = 3  # An RMS frame this near to a note overlaps it.


def _pitch(audio: np.ndarray) -> np.ndarray:
    """pYIN's, in MIDI; NaN where it finds none."""
    hz = librosa.pyin(
        audio,
        fmin=55,
        fmax=2100,
        sr=_RATE,
        frame_length=1024,
        hop_length=_SOLO_HOP,
        resolution=0.2,
    )[0]
    return librosa.hz_to_midi(hz)


def _power(audio: np.ndarray) -> np.ndarray:
    return librosa.feature.rms(y=audio, frame_length=1024, hop_length=_SOLO_HOP)[0] ** 2 + 1e-14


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
    wanted = _annotated_pitch(annotation, np.arange(len(pitch)) * _SOLO_HOP / _RATE)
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


def run_solo() -> dict[str, Any]:
    """The shipped instruments on recordings that they never saw, judged by librosa."""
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
