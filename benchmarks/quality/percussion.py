"""`percussion` or `drums` on its test split, measured by librosa where that has the descriptor."""

import argparse
import collections
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import librosa
import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from benchmarks.quality import fader_knobs
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.datasets.split import Piece, Split
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.evaluation import plots
from neurosynth_jax.systems.fader_rave import evaluate
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.training.configs import load_config

_RATE = 48_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(
    model: str = "percussion", part: str = "test", picture: Path | None = None
) -> dict[str, Any]:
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
        results[row] = fader_knobs.control(instrument, sounds, choose)
    if instrument.settings.coupled:
        untrained, train = fader_knobs.untrained(instrument), [x.audio for x in split.train]
        for name in names[1:]:
            control = functools.partial(fader_knobs.control, sounds=sounds, choose=choices[name])
            results[f"{name}, the others following"] = control(instrument, coupled=True)
            results[f"{name}, untrained"] = control(untrained)
            results[f"{name}, by a tilt"] = fader_knobs.by_tilt(instrument, sounds, name)
            results[f"{name}, distance from the data"] = fader_knobs.conflict(
                instrument, train, sounds, name
            )
        results["probe"] = fader_knobs.probe(instrument, train, sounds)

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
