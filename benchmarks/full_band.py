"""The shipped full-band solo instruments, on the pitches that were kept out of their training."""

import dataclasses
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import librosa
import mido
import numpy as np
from scipy import signal

import neurosynth_jax as ns
from benchmarks import tone_transfer
from benchmarks.harness import recordings_folder
from benchmarks.recordings import SOLO, split
from neurosynth_jax.evaluation.plots import spectrogram_grid
from neurosynth_jax.io.midi import read_midi
from neurosynth_jax.losses.spectral import ddsp_sizes, multi_scale_spectral
from neurosynth_jax.systems.tone_transfer import evaluate, model
from neurosynth_jax.systems.tone_transfer.examples import Frames

RATE = 48_000
OCTAVES_HZ = 250 * 2 ** np.arange(7)
_SHOWN_PEAK = 3.0  # Lifts the treble over the floor of the picture.
_PICTURE = Path("runs/full-band.png")
_loss = jax.jit(lambda a, b: multi_scale_spectral(a, b, sizes=ddsp_sizes(RATE)))


def octave_powers(audio: np.ndarray) -> np.ndarray:
    """[octaves, frames], in the octaves around `OCTAVES_HZ`."""
    hz, _, power = signal.spectrogram(audio, RATE, "blackmanharris", 4096, 3072)
    return np.array([power[(hz >= x / 2**0.5) & (hz < x * 2**0.5)].sum(0) for x in OCTAVES_HZ])


def octave_errors_db(original: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    ours, theirs = (octave_powers(x).mean(axis=1) for x in (estimate, original))
    return 10 * np.log10(ours / theirs)


def untrained(instrument: Any) -> ns.Instrument:
    weights = model.initial_weights(instrument.settings, jax.random.key(0))
    return dataclasses.replace(instrument, weights=instrument.weights | weights)


def _nearest_note(frames: Frames, pitch: np.ndarray, loudness: np.ndarray) -> np.ndarray:
    """A stronger baseline: the mean spectrum of the recorded pitch that is nearest."""
    notes = np.flatnonzero(frames.in_note)
    distance = np.abs(frames.pitch[notes] - np.median(pitch))
    near = notes[distance < np.percentile(distance, 2) + 0.5]
    mean = evaluate.mean_spectrum(frames, near[:: len(near) // 100 + 1])
    return _fixed(frames, mean, pitch, loudness, 0)


def _fixed(frames: Frames, mean: Any, pitch: Any, loudness: Any, seed: int) -> np.ndarray:
    padded = (np.pad(x, (0, -len(x) % 1500), "edge") for x in (pitch, loudness))  # Few shapes.
    audio = evaluate.render_fixed(frames.settings, mean, *padded, seed)
    return np.asarray(audio)[: len(pitch) * frames.settings.hop]


def replay(instrument: ns.Instrument, name: str) -> tuple[dict[str, Any], list[np.ndarray]]:
    train, test = ([ns.read_audio(x, sample_rate=RATE) for x in paths] for paths in split(name))
    test = [np.pad(note, (0, -len(note) % instrument.hop)) for note in test]
    codes, frames = list(instrument.encode_many(test)), Frames.of(train, instrument.settings)
    mean, blank = (
        evaluate.mean_spectrum(frames, np.flatnonzero(frames.in_note)),
        untrained(instrument),
    )
    takes = {
        "model": [instrument.render(code) for code in codes],
        "untrained": [blank.render(code) for code in codes],
        "fixed": [_fixed(frames, mean, **code, seed=0) for code in codes],
        "nearest": [_nearest_note(frames, **code) for code in codes],
    }
    original, joined = np.concatenate(test), {k: np.concatenate(x) for k, x in takes.items()}
    losses = {k: float(_loss(x, original)) for k, x in joined.items()}
    again = np.concatenate([_fixed(frames, mean, **code, seed=1) for code in codes])
    losses["floor"] = float(_loss(again, joined["fixed"]))
    losses["closed"] = (losses["fixed"] - losses["model"]) / (losses["fixed"] - losses["floor"])
    errors = {k: octave_errors_db(original, x) for k, x in joined.items()}
    scores: dict[str, Any] = {k: round(x, 2) for k, x in losses.items()}
    scores["octaves_db"] = [round(float(x), 1) for x in errors["model"]]
    scores["worst_octave_db"] = {k: round(float(np.max(np.abs(x))), 1) for k, x in errors.items()}
    shown = [notes[len(test) // 2][: 4 * RATE] for notes in (test, takes["model"], takes["fixed"])]
    return scores, [x * (_SHOWN_PEAK / np.abs(shown[0]).max()) for x in shown]


def aliasing_db(instrument: ns.Instrument, *, seconds: float = 20) -> float:
    """On a glide over the whole range: the worst frame's power off the harmonics, over its own.

    The noise is left out, since it would hide an alias.
    """
    low, high = np.asarray(instrument.controls["pitch"].trained)
    pitch = np.linspace(low, high, instrument.frames_in(seconds))
    controls = {"pitch": np.float32(pitch), "loudness": np.full(len(pitch), -10, np.float32)}
    silence = np.zeros((len(pitch), instrument.noise_size), np.float32)
    audio = np.asarray(jax.jit(instrument.step)(instrument.init(), controls, silence)[1], float)
    # Resampled to the fundamental's cycles, in which every harmonic stands still and no alias does.
    hz = librosa.midi_to_hz(
        np.interp(np.arange(len(audio)) / instrument.hop - 1, range(len(pitch)), pitch)
    )
    cycles, fine, worst = np.cumsum(hz) / RATE, signal.resample(audio, 16 * len(audio)), 0.0
    for start in np.linspace(RATE, len(audio) - RATE, 40).astype(int):
        size = 64 * 2 * round(RATE / hz[start])
        places = np.interp(
            cycles[start] + np.arange(size) * 64 / size, cycles, np.arange(len(audio))
        )
        warped = np.interp(16 * places, np.arange(len(fine)), fine)
        power = np.abs(np.fft.rfft(warped * np.kaiser(size, 14))) ** 2
        between = np.abs((np.arange(len(power)) + 32) % 64 - 32) > 12
        worst = max(worst, power[between].sum() / power.sum())
    return float(10 * np.log10(worst))


def _realtime(instrument: ns.Instrument, pitch: float) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        instrument.render({"pitch": pitch}, seconds=10)
        times.append(time.perf_counter() - start)
    return round(10 / float(np.median(times[1:])), 1)


def add_full_band_arguments(parser: Any) -> None:
    parser.add_argument("--speed", action="store_true", help="only time the rendering")


def run_full_band(speed: bool = False) -> dict[str, Any]:
    instruments = {name: ns.load(f"{name}_48k") for name in SOLO}
    if speed:
        ends = {"lowest": 0, "highest": 1}
        return {
            "ratios": {
                f"{name}_{end}": _realtime(x, np.asarray(x.controls["pitch"].trained)[side])
                for name, x in instruments.items()
                for end, side in ends.items()
            }
        }
    data = recordings_folder()
    voice = ns.read_audio(data / "voice/vocadito_1.flac", sample_rate=RATE)
    annotation = np.loadtxt(data / "voice/vocadito_1_f0.csv", delimiter=",")
    results, sounds = {}, {}
    for name, instrument in instruments.items():
        results[name], sounds[name] = replay(instrument, name)
        results[name] |= {
            k: round(float(x), 3)
            for k, x in tone_transfer.sing(instrument, voice, annotation).items()
        }
        results[name]["aliasing_db"] = round(aliasing_db(instrument), 1)
        # Without resonances, which modulate a gliding harmonic and so spread it too.
        results[name]["aliasing_db, flat"] = round(aliasing_db(untrained(instrument)), 1)
        print(f"{name}: {results[name]}", flush=True)
    _PICTURE.parent.mkdir(exist_ok=True)
    columns = ("recording", "model", "fixed spectrum and noise")
    _PICTURE.write_bytes(spectrogram_grid(sounds, columns, sample_rate=RATE))
    print(f"Spectrograms: {_PICTURE}")
    return results


def _tunes(folder: Path) -> list[Path]:
    """The melody of each tune in the recordings, and a scale of abutting sixteenths."""
    files = {x.name: mido.MidiFile(x) for x in sorted(recordings_folder().glob("midi/*.mid"))}
    for file in files.values():
        for message in (x for track in file.tracks for x in track):
            if message.type == "note_on" and message.channel:
                message.velocity = 0
    scale = [mido.MetaMessage("set_tempo", tempo=mido.bpm2tempo(110))]
    for key in [60, 62, 64, 65, 67, 69, 71, 72, 71, 69, 67, 65, 64, 62] * 4:
        scale += [mido.Message("note_on", note=key), mido.Message("note_off", note=key, time=120)]
    files["sixteenths.mid"] = mido.MidiFile(tracks=[mido.MidiTrack(scale)])
    for name, file in files.items():
        file.save(folder / name)
    return [folder / name for name in files]


def _share_at_pitch(instrument: ns.Instrument, tune: Path) -> float:
    audio, notes = ns.play(instrument, tune), read_midi(tune).notes
    middles = [round(RATE * (note.start_seconds + note.end_seconds) / 2) for note in notes]
    windows = np.stack([audio[middle - 1024 : middle + 1024] for middle in middles])
    hz = librosa.yin(windows, fmin=100, fmax=2000, sr=RATE, center=False)[:, 0]
    return float(np.mean(abs(librosa.hz_to_midi(hz) - [note.key for note in notes]) < 0.5))


def harmonic_share(instrument: ns.Instrument, key: int) -> float:
    hz, power = signal.periodogram(instrument.render({"pitch": key})[RATE // 6 :], RATE, "hann")
    f0_hz = librosa.midi_to_hz(key)
    return float(power[abs(hz - f0_hz * np.round(hz / f0_hz).clip(1)) < 8].sum() / power.sum())


def run_lines() -> dict[str, Any]:
    """The worst tune's share of notes at pitch, and the worst key's power on its harmonics."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        tunes = _tunes(Path(folder))
        for name in SOLO:
            solo = ns.load(f"{name}_48k")
            results[name] = {
                "at_pitch": min(_share_at_pitch(solo, tune) for tune in tunes),
                "on_harmonics": min(harmonic_share(solo, key) for key in range(36, 109)),
            }
            print(name, results[name], flush=True)
    return results
