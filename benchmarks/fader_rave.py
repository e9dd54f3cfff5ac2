"""Fader-RAVE's speed, and its instruments' knobs on unseen hits."""

import argparse
import collections
import dataclasses
import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import jax
import librosa
import numpy as np
from flax import traverse_util
from scipy import interpolate, spatial, stats

import neurosynth_jax as ns
from benchmarks.harness import (
    PYTORCH,
    eager_and_compiled,
    lead,
    recordings_folder,
    relative_error,
    repeated_step,
    start_peer,
    time_in_turn,
    trainer_of,
)
from neurosynth_jax import dsp
from neurosynth_jax.datasets.sounds import Sounds, load_sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.split import Piece, Split
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.dsp import pqmf
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.evaluation import plots
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.fader_rave import attributes, evaluate, model, probe
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.model import Decoder
from neurosynth_jax.training.configs import load_config

_RATE, _DECODED_FRAMES, _RENDER_SECONDS = 48_000, 192, 20
_WARM = {"loss.beta_warmup": (0, 0), "loss.fader_warmup": (0, 0), "examples.from_start": 1.0}


def _paper_run() -> Any:
    config = load_config("fader_rave:paper", {"data.sample_rate": _RATE} | _WARM)
    swell = 0.06 + 0.05 * np.sin(np.arange(4 * _RATE) / 9000)
    noise = np.float32(np.random.default_rng(0).normal(0, swell))
    recordings = Sounds([Clip("noise", "noise")], Storage([np.asarray(noise)]), _RATE)
    return trainer_of(config, recordings)


def _for_peer(system: Any, state: Any, batch: Any) -> dict[str, Any]:
    settings = system.settings
    arrays: dict[str, Any] = {}
    for name in ("encoder", "decoder", "fader"):
        for tree in (
            state["params"][name],
            state["batch_stats"].get(name, {}),
        ):
            arrays |= traverse_util.flatten_dict({name: tree}, sep="/")
    curves = model.inner_curves(settings, system.meter(batch["audio"]))
    margin = settings.encoder_reach * settings.hop
    return arrays | {
        "analysis kernel": pqmf.analysis_kernel(settings.bands),
        "synthesis kernel": pqmf.synthesis_kernel(settings.bands),
        "audio": batch["audio"],
        "target": batch["audio"][:, margin:-margin],
        "margin": settings.encoder_reach,
        "normal": batch["normal"],
        "knobs": attributes.decoder_inputs(
            settings, system.statistics, curves, batch["normal"][:, 0]
        ),
        "labels": attributes.classes(settings, system.statistics, curves),
    }


def _against_pytorch(trainer: Any, state: Any) -> dict[str, float]:
    system = trainer.system
    settings, batch = system.settings, system.batch(0, slice(None))
    shape = (1, _DECODED_FRAMES, settings.latent_size + len(settings.attributes))
    inputs = np.random.default_rng(0).standard_normal(shape, np.float32)
    weights = jax.device_put({"params": system.weights(state["params"], "decoder")})
    decoder: Any = Decoder(settings)
    decode = jax.jit(lambda w, x: dsp.pqmf_synthesis(decoder.apply(w, x, None)))
    train = repeated_step(trainer, state, batch)
    ratios = {}
    with (
        start_peer("ports Rave", PYTORCH, environment="pytorch") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        np.savez(Path(folder, "given.npz"), inputs=inputs, **_for_peer(system, state, batch))
        peer("load", path=str(Path(folder, "given.npz")))
        peer("decode", path=str(Path(folder, "audio.npy")))
        errors = {
            "audio": relative_error(decode(weights, inputs), np.load(Path(folder, "audio.npy")))
        }
        for step in (1, 2):  # The second step's losses show the first one's gradients.
            found = train()
            errors |= {
                f"{k} {step}": abs(float(found[k]) / v - 1) for k, v in peer("train").items()
            }
        print("Differences from PyTorch:", ", ".join(f"{k} {v:.1e}" for k, v in errors.items()))
        if errors["audio"] > 1e-4 or max(errors.values()) > 0.03:
            raise SystemExit("the two do not compute the same thing")
        tasks: dict[str, Any] = {
            "decode": (functools.partial(decode, weights, inputs), 15),
            "train": (train, 5),
        }
        for task, (ours, rounds) in tasks.items():
            ratios[task] = lead(
                task, {"ours": ours} | eager_and_compiled(peer, task), rounds=rounds
            )
    return ratios


def _against_the_clock(centred: Instrument) -> dict[str, float]:
    centred = dataclasses.replace(centred, weights=jax.device_put(centred.weights))
    settings = dataclasses.replace(centred.settings, causal=True)
    causal = dataclasses.replace(centred, settings=settings)
    rivals: dict[str, Any] = {
        "realtime": lambda: centred.render(seconds=_RENDER_SECONDS),
        "realtime_causal": lambda: causal.render(seconds=_RENDER_SECONDS),
    }
    stream, loudness = causal.stream(), np.linspace(-40, -20, 96)
    streamed = np.concatenate([stream.process({"loudness": x}) for x in np.split(loudness, 24)])
    offline = causal.render({"loudness": loudness})[: -stream.latency]
    error = relative_error(streamed[stream.latency :], offline)
    print(f"Streamed: {error:.1e} from offline, after {1000 * stream.latency / _RATE:.1f} ms")
    rivals["realtime_streamed"] = lambda: [
        stream.process({"loudness": loudness[:4]})
        for _ in range(round(_RENDER_SECONDS * causal.frame_rate / 4))
    ]
    return {k: _RENDER_SECONDS / np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}


def run_fader_rave() -> dict[str, Any]:
    """Fader-RAVE at the paper's size and 48 kHz, against the clock and our own port to PyTorch."""
    paper = _paper_run()
    state = paper.initial_state()
    ratios = _against_pytorch(paper, state) | _against_the_clock(paper.instrument(state))
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}


Recordings = Sequence[np.ndarray]
_TURNS = 4
_TILTS_DB = np.linspace(-18, 18, 13)  # For each octave.


def by_librosa(instrument: FaderRaveInstrument, audio: np.ndarray) -> dict[str, np.ndarray]:
    """Each attribute over the knob's own window; by our functions only where librosa has none."""
    hop, size = instrument.hop, instrument.settings.window
    y = fit_length(audio, -(-len(audio) // hop) * hop)
    given: Any = {
        "S": np.abs(librosa.stft(y, n_fft=size, hop_length=hop)),
        "sr": instrument.sample_rate,
    }
    return dict(evaluate.own_measure(instrument)(audio)) | {
        "loudness": 20
        * np.log10(librosa.feature.rms(y=y, frame_length=size, hop_length=hop)[0] + 1e-9),
        "centroid": librosa.feature.spectral_centroid(**given)[0],
        "bandwidth": librosa.feature.spectral_bandwidth(**given)[0],
    }


def control(
    instrument: FaderRaveInstrument,
    sounds: Recordings,
    choose: Callable[..., Any],
    *,
    coupled: bool = False,
) -> dict[str, Any]:
    swaps = evaluate.draw_swaps(instrument, sounds, choose, turns=_TURNS)
    swaps = [dataclasses.replace(swap, coupled=coupled) for swap in swaps]
    return evaluate.control(instrument, swaps, functools.partial(by_librosa, instrument))


def untrained(instrument: FaderRaveInstrument) -> FaderRaveInstrument:
    initialize = functools.partial(model.initial_weights, instrument.settings)
    weights = draw_weights(initialize, np.random.default_rng(0))
    return dataclasses.replace(instrument, weights=instrument.weights | weights)


def _tilted(instrument: FaderRaveInstrument, audio: np.ndarray, slopes_db: Any) -> np.ndarray:
    """The audio with a slope in dB an octave, for all frames or for each, at the level it had."""
    options: Any = {"n_fft": instrument.settings.window, "hop_length": instrument.hop}
    spectrum = librosa.stft(audio, **options)
    octaves = np.log2(np.arange(len(spectrum)).clip(1))
    shaped = spectrum * 10 ** (np.outer(octaves - 4, slopes_db)[:, : spectrum.shape[1]] / 20)
    shaped *= np.linalg.norm(spectrum, axis=0) / (np.linalg.norm(shaped, axis=0) + 1e-20)
    return librosa.istft(shaped, length=len(audio), **options).astype(np.float32)


def by_tilt(instrument: FaderRaveInstrument, sounds: Recordings, name: str) -> float:
    """Spearman's correlation when a search tilts each frame of the recording until it fits."""
    measure, found = evaluate.own_measure(instrument), []
    fine = np.linspace(_TILTS_DB[0], _TILTS_DB[-1], 50 * len(_TILTS_DB))

    @functools.lru_cache(maxsize=1)
    def tried(index: int) -> np.ndarray:
        rows = [measure(_tilted(instrument, sounds[index], x))[name] for x in _TILTS_DB]
        return interpolate.PchipInterpolator(_TILTS_DB, rows)(fine)

    for swap in evaluate.draw_swaps(instrument, sounds, evaluate.any_of([name], 1), turns=_TURNS):
        index = next(i for i, audio in enumerate(sounds) if audio is swap.original)
        slopes = fine[np.abs(tried(index) - swap.wanted[name][None]).argmin(axis=0)]
        heard = by_librosa(instrument, _tilted(instrument, swap.original, slopes))[name]
        wanted, heard = swap.wanted[name][swap.counts], heard[swap.counts]
        if np.ptp(wanted):
            found.append(stats.spearmanr(wanted, heard).statistic if np.ptp(heard) else 0.0)
    return float(np.mean(found))


def conflict(
    instrument: FaderRaveInstrument, train: Recordings, test: Recordings, name: str
) -> Any:
    """The share of swapped frames whose knobs, loudness aside, lie far from all of the data's.

    Far is farther from the nearest training frame than 99% of the test sounds' own frames are.
    """
    tree = spatial.KDTree(probe.sounding_frames(instrument, train)[1][:, 1:])
    far = np.percentile(tree.query(probe.sounding_frames(instrument, test)[1][:, 1:])[0], 99)
    swaps = evaluate.draw_swaps(instrument, test, evaluate.any_of([name], 1), turns=_TURNS)
    found = {}
    for row, join in (("alone", dict.__or__), ("following", instrument.couple)):
        asked = [probe.knobs(instrument, join(x.own, x.wanted))[x.counts, 1:] for x in swaps]
        found[row] = float(np.mean(tree.query(np.concatenate(asked))[0] > far))
    return found


def add_percussion_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="percussion")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    parser.add_argument("--picture", type=Path)


def _level_db(audio: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(librosa.feature.rms(y=audio) ** 2)))


def _centroid_hz(audio: np.ndarray) -> float:
    centroids = librosa.feature.spectral_centroid(y=audio, sr=_RATE)
    return float(np.average(centroids, weights=librosa.feature.rms(y=audio)))


def _picture(audio: np.ndarray) -> np.ndarray:
    """The first second as 64 mel bands in dB, down to about −100 dBFS."""
    power = librosa.feature.melspectrogram(y=fit_length(audio, _RATE), sr=_RATE, n_mels=64)
    return 10 * np.log10(power / 512**2 + 1e-10)


def _nearest_is_own(split: Split, pieces: Sequence[Piece], replayed: Sequence[np.ndarray]) -> float:
    by_class = collections.defaultdict(list)
    for piece in split.train:
        by_class[piece.label].append(_picture(piece.audio))
    means = {label: np.mean(pictures, axis=0) for label, pictures in by_class.items()}
    wins = []
    for piece, picture in zip(pieces, map(_picture, replayed), strict=True):
        others = [np.abs(picture - x).mean() for label, x in means.items() if label != piece.label]
        wins.append(np.abs(picture - _picture(piece.audio)).mean() < min(others))
    return float(np.mean(wins))


def run_percussion(
    model: str = "percussion", part: str = "test", picture: Path | None = None
) -> dict[str, Any]:
    """`percussion` or `drums` on its test split, measured by librosa where it can."""
    instrument = cast(FaderRaveInstrument, ns.load(model))
    config = load_config("fader_rave:cpu", {"data.source": str(recordings_folder() / "percussion")})
    assert instrument.about["training"]["config"]["split"].items() <= config.split.to_dict().items()
    split = Split.of(load_sounds(config.data, soundfont="hits"), config.split, longest=5 * _RATE)
    pieces = getattr(split, part)
    sounds, names = [piece.audio for piece in pieces], instrument.settings.attributes
    results: dict[str, Any] = {}
    choices = {name: evaluate.any_of([name], 1) for name in names}
    fours = {
        "any four": evaluate.any_of(names, 4),
        "all but loudness": evaluate.any_of(names[1:], 4),
    }
    for row, choose in (choices | fours).items():
        results[row] = control(instrument, sounds, choose)
    if instrument.settings.coupled:
        blank, train = untrained(instrument), [x.audio for x in split.train]
        for name in names[1:]:
            swap = functools.partial(control, sounds=sounds, choose=choices[name])
            results[f"{name}, the others following"] = swap(instrument, coupled=True)
            results[f"{name}, untrained"] = swap(blank)
            results[f"{name}, by a tilt"] = by_tilt(instrument, sounds, name)
            results[f"{name}, distance from the data"] = conflict(instrument, train, sounds, name)
        results["probe"] = probe.probe(instrument, train, sounds)

    def replay(name: str = "loudness", times: float = 1, plus: float = 0) -> list[np.ndarray]:
        return [
            instrument.render(
                found | {name: instrument.controls[name].limit(found[name] * times + plus)},
                seconds=len(audio) / _RATE,
            )
            for audio, found in zip(sounds, instrument.encode_many(sounds), strict=True)
        ]

    plain, brighter = replay(), replay("centroid", times=1.5)
    edits = {"+6 dB": replay(plus=6), "−6 dB": replay(plus=-6), "centroid × 1.5": brighter}
    for row, edited in edits.items():
        moved = [_level_db(a) - _level_db(b) for a, b in zip(edited, plain, strict=True)]
        results[f"{row}: level, least, median and most"] = (
            np.percentile(moved, (0, 50, 100)).round(2).tolist()
        )
    ratios = [_centroid_hz(a) / _centroid_hz(b) for a, b in zip(brighter, plain, strict=True)]
    results["centroid × 1.5: centroid, median"] = float(np.median(ratios))
    errors = [_level_db(a) - _level_db(b) for a, b in zip(plain, sounds, strict=True)]
    results["level error of a reconstruction, median"] = float(np.median(errors))
    results["nearer its source than any other class"] = _nearest_is_own(split, pieces, plain)
    results["multi_stft"] = float(np.mean(list(map(evaluate.multi_stft, sounds, plain))))
    for row, value in results.items():
        print(f"{row}: {value}")
    if picture:
        firsts = {piece.label: index for index, piece in reversed(list(enumerate(pieces)))}
        rows = {
            str(k): [x[i] for x in (sounds, plain, brighter)] for k, i in list(firsts.items())[::2]
        }
        columns = ("original", "model", "centroid × 1.5")
        picture.write_bytes(plots.spectrogram_grid(rows, columns, sample_rate=_RATE))
    return results
