"""The Sound Model Factory's speed, and the pitch, events and endurance of its pads."""

import argparse
import dataclasses
import functools
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import librosa
import numpy as np
import optax
from flax import traverse_util
from ml_collections import ConfigDict
from scipy import signal, stats

import neurosynth_jax as ns
from benchmarks.harness import PYTORCH, start_peer, time_in_turn, trainer_of
from neurosynth_jax import dsp
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.evaluation import plots
from neurosynth_jax.instrument.stream import frame_noise
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import gru, measures, mesh
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.measures import arpeggio_and_glide, spectrum_distance_db
from neurosynth_jax.systems.sound_model.pad import MESH_FILE, Pad
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training.configs import flatten, load_config

_RATE, _SECONDS, _WINDS_SECONDS = 16_000, 0.5, 5
_STEPS, _SEQUENCE = 300, 256


def _at_8_bits(instrument: ns.Instrument) -> ns.Instrument:
    settings = dataclasses.replace(instrument.settings, weight_bits=8)
    return dataclasses.replace(instrument, settings=settings)


def _cross_entropies(weights: Any) -> dict[str, float]:
    """In nats, on held-out built-in notes, after a short training of the paper's GRU."""
    settings, config = Settings(), load_config("diverse", {"data.count": 32}).data
    notes = load_sounds(config).audio.take(range(32))[:, : 16 * _SEQUENCE]
    codes = np.asarray(dsp.mulaw_encode(0.9 * notes / np.abs(notes).max(axis=1, keepdims=True)))
    seen, unseen = (x.reshape(-1, 16, _SEQUENCE) for x in (codes[:24], codes[24:]))

    def loss(weights: Any, codes: jax.Array, _: Any = None) -> jax.Array:
        past = codes.T[:-1, :, None]
        inputs = gru.inputs_of(settings, past, jnp.full((*past.shape[:2], 2), 0.5), past[..., :0])
        state = gru.first_state(settings, len(codes))
        outputs: Any = gru.SampleGru(settings).apply({"params": weights}, inputs, state)[0]
        return gru.cross_entropy(settings, outputs, codes.T[1:]).mean()

    trained = ns.fit(loss, weights, seen, optimizer=optax.adam(1e-3), steps=_STEPS, batch_size=1)
    rows = {"untrained": weights, "32": trained, "8": gru.with_kernels(trained, gru.rounded)}
    held_out = unseen.reshape(-1, _SEQUENCE)
    return {name: round(float(jax.jit(loss)(x, held_out)), 4) for name, x in rows.items()}


def _spectra_apart_db(name: str) -> dict[str, float]:
    """How far a shipped GRU's mean spectrum moves at 8 bits, and with another seed."""
    voice = ns.load(name)
    first = voice.render(seconds=20)
    others = {"8": _at_8_bits(voice).render(seconds=20), "seed": voice.render(seconds=20, seed=1)}
    apart = functools.partial(spectrum_distance_db, first, sample_rate=_RATE)
    return {change: round(apart(audio), 2) for change, audio in others.items()}


def run_sound_model() -> dict[str, Any]:
    """Sampling from `winds` and the paper's GRU, against the clock and our own PyTorch loop."""
    weights = draw_weights(
        lambda key: gru.initial_weights(Settings(), key), np.random.default_rng(0)
    )
    paper, winds = SoundModelInstrument(Settings(), jax.device_put(weights)), ns.load("winds")
    noise = frame_noise(paper, {"x": np.zeros(round(_SECONDS * _RATE))}, 0, 0)[:, 0]
    with (
        start_peer("ports Gru", PYTORCH, environment="pytorch") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        path = Path(folder, "given.npz")
        np.savez(path, noise=noise, **traverse_util.flatten_dict(weights, sep="/"))
        peer("load", path=str(path))
        same = np.mean(
            dsp.mulaw_encode(jax.device_put(paper.render(seconds=_SECONDS)))
            == np.array(peer("sample"))
        )
        print(f"From the same noise, {same:.2%} of the codes are PyTorch's")
        if same < 0.99:
            raise SystemExit("the two do not compute the same thing")
        rivals = {
            "winds": functools.partial(winds.render, seconds=_WINDS_SECONDS),
            "paper": functools.partial(_at_8_bits(paper).render, seconds=_SECONDS),
            "float32": functools.partial(paper.render, seconds=_SECONDS),
            "PyTorch": functools.partial(peer, "sample"),
        }
        seconds = {k: np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}
    ratios = {
        "realtime": _WINDS_SECONDS / seconds["winds"],
        "realtime_paper": _SECONDS / seconds["paper"],
        "realtime_paper_float32": _SECONDS / seconds["float32"],
        "versus_torch": seconds["PyTorch"] / seconds["float32"],
    }
    return {
        "ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()},
        "cross_entropy": _cross_entropies(weights),
        "spectra_apart_db": {name: _spectra_apart_db(name) for name in ("winds", "textures")},
    }


_MINUTES, _LOOP_SECONDS = 10, 20


def untrained(pad: ns.Instrument) -> ns.Instrument:
    initialize = functools.partial(gru.initial_weights, pad.settings)
    return dataclasses.replace(pad, weights=draw_weights(initialize, np.random.default_rng(0)))


def breath_db(winds: ns.Instrument, x: float, pitch: int) -> float:
    """The power between the harmonics over the whole, by Welch's method."""
    rate, f0_hz = winds.sample_rate, librosa.midi_to_hz(pitch)
    audio = winds.render({"x": x, "pitch": pitch}, seconds=2)[rate // 4 :]
    hz, power = signal.welch(audio, rate, "blackmanharris", 2048)
    between = np.abs(hz / f0_hz % 1 - 0.5) < 0.25  # Half of all frequencies.
    return float(10 * np.log10(2 * power[between].sum() / power.sum()))


def pitch_errors(winds: ns.Instrument, x: float) -> dict[str, float]:
    """In cents, by librosa's YIN."""
    rate = winds.sample_rate
    wanted = arpeggio_and_glide(winds.settings.pitches, rate)
    audio = winds.render({"x": x, "pitch": wanted})
    heard = librosa.yin(audio, fmin=100, fmax=1500, sr=rate, frame_length=512, hop_length=160)
    wanted = wanted[::160]
    cents = 100 * np.abs(librosa.hz_to_midi(heard[: len(wanted)]) - wanted)
    between, gliding = abs(wanted % 1 - 0.5) < 0.25, np.arange(len(wanted)) >= 2 * rate // 160
    parts = {"arpeggio": ~gliding, "glide": gliding, "between semitones": between}
    return {name: float(np.median(cents[chosen])) for name, chosen in parts.items()}


def settling_ms(winds: ns.Instrument, x: float, start: int, end: int) -> float:
    """From a step to the end of the first of three periods that each repeat within 50 cents."""
    rate, oversampling = winds.sample_rate, 16
    audio = winds.render({"x": x, "pitch": np.repeat([start, end], rate // 5)})
    fine = signal.resample_poly(audio, oversampling, 1)[oversampling * (rate // 5) :]
    period = oversampling * rate / librosa.midi_to_hz(end)
    lags, size = np.arange(int(0.7 * period), int(1.45 * period)), round(period)

    def repeats(at: int) -> bool:
        errors = [
            np.sum((fine[at : at + size] - fine[at + lag : at + lag + size]) ** 2) for lag in lags
        ]
        return bool(abs(1200 * np.log2(lags[np.argmin(errors)] / period)) < 50)

    starts = range(0, len(fine) // 2, size // 4)
    first = next((at for at in starts if all(repeats(at + n * size) for n in range(3))), np.inf)
    return 1000 * (first + period) / (oversampling * rate)


def endurance(pad: ns.Instrument) -> dict[str, Any]:
    """Levels of every 100 ms under a wandering pad, and the likest stretch at a resting one."""
    rate, rng, stream, levels = pad.sample_rate, np.random.default_rng(0), pad.stream(), []
    stops = rng.uniform(-0.2, 1.2, (60 * _MINUTES + 1, 2)).clip(0, 1)
    for second in range(60 * _MINUTES):
        x, y = np.linspace(stops[second], stops[second + 1], rate).T
        levels += list(
            20 * np.log10(stream.process({"x": x, "y": y}).reshape(10, -1).std(axis=1) + 1e-9)
        )
    likeness = {}
    for x, y in ((0, 0), (1, 0), (0.5, 0.5), (0, 1), (1, 1)):
        audio = pad.render({"x": x, "y": y}, seconds=_LOOP_SECONDS).astype(float)[rate:]
        audio -= audio.mean()
        part, later = audio[:rate], audio[rate:]
        energies = signal.fftconvolve(later**2, np.ones(rate), "valid") * (part @ part)
        likeness[f"{x}, {y}"] = float(
            np.max(signal.correlate(later, part, "valid") / np.sqrt(energies))
        )
    return {"level_db": np.percentile(levels, [0, 50, 100]).tolist(), "likeness": likeness}


def run_pads() -> dict[str, Any]:
    """How `winds` follows its pitch and breathes, and how the shipped pads fare over ten minutes.

    `NEUROSYNTH_PADS` may name further models, with commas between.
    """
    winds, steps = ns.load("winds"), ((64, 68), (68, 71), (71, 76), (76, 64))
    results: dict[str, Any] = {f"cents at x = {x}": pitch_errors(winds, x) for x in (0, 0.5, 1)}
    results["settling_ms"] = max(
        settling_ms(winds, x, *step) for x in (0, 0.5, 1) for step in steps
    )
    results["breath_db"] = [breath_db(winds, x, 70) for x in (0, 0.5, 1)]
    for name in [
        "winds",
        "textures",
        *filter(None, os.environ.get("NEUROSYNTH_PADS", "").split(",")),
    ]:
        results[name] = endurance(ns.load(name))
    print("\n".join(f"{name}: {found}" for name, found in results.items()))
    return results


_OCTAVES_HZ = (250, 500, 1000, 2000, 4000)
_CORNER_SECONDS, _SHOWN_SECONDS, _EDGE_POINTS = 20, 4, 11


def add_factory_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workdir", type=Path, help="the run folder")
    parser.add_argument("--pictures", type=Path, help="a folder for corners.png")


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
        audio = instrument.render({"x": x, "y": y}, seconds=_CORNER_SECONDS / 2)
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


def _reopen(workdir: Path) -> tuple[Any, Pad]:
    stored = flatten(ConfigDict(json.loads((workdir / "config.json").read_bytes())["config"]))
    config = load_config(
        "sound_model", {k: x for k, x in stored.items() if k not in ("preset", "variants", "init")}
    )
    factory = trainer_of(config).system
    folder = workdir / "pads" / json.loads((workdir / "results.json").read_bytes())["pad"]
    with np.load(folder / MESH_FILE) as kept:
        pad = Pad(factory.train_gan(workdir), kept["corners"], mesh.Smoothing(**config.mesh))
        return factory, pad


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
                "GAN": pad.generator.sound(
                    image, latent, samples=_CORNER_SECONDS * rate, rms=rms, seed=0
                ),
                "GRU": instrument.render({"x": x, "y": y}, seconds=_CORNER_SECONDS),
                "filtered noise": measures.filtered_noise(audio * rms / audio.std()),
            }
    return found


def run_factory(workdir: Path, pictures: Path | None = None) -> dict[str, Any]:
    """A finished run of the Sound Model Factory: its pitch, or its events and edges."""
    (factory, pad), instrument = _reopen(workdir), ns.load(workdir)
    rate, blank, results = instrument.sample_rate, untrained(instrument), dict[str, Any]()
    if factory.pitched:
        for name, voice in (("cents", instrument), ("cents, untrained", blank)):
            results[name] = [pitch_errors(voice, x) for x in (0, 0.5, 1)]
    else:
        corners = _corners(factory, pad, instrument)
        for name, versions in corners.items():
            results[f"kurtosis: {name}"] = {k: kurtosis(x, rate) for k, x in versions.items()}
        results["kurtosis, untrained"] = kurtosis(blank.render(seconds=_CORNER_SECONDS), rate)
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
