"""The paper's measures of control and of quality, all taken on the final audio."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.dsp.loudness import SILENCE_DB, gain_to_db
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.evaluation.frechet import frechet_distance
from neurosynth_jax.evaluation.judge import Judge
from neurosynth_jax.instrument.controls import Controls, as_curves, take_frames
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.systems.icgan.settings import GROUP

TITLES = {
    "msd": "MSD",
    "rec_per_unit": "REC, per unit",
    "rec_per_step": "REC, per step",
    "width": "10% to 90%",
    "spectral_width": "… of the spectrum",
}
_THRESHOLD = 0.01
_LEAST_RISE = 0.5  # Of a probability, for its transition to have a width.
_RANGE_DB = 70
_MFCCS = 20


class Path(NamedTuple):
    start: str
    end: str
    probabilities: np.ndarray  # [points, 2], of those two classes.
    spectra: np.ndarray  # [points, bands], by `band_spectrum`.


def loudest_second(piece: Piece, sample_rate: int) -> Piece:
    latest = max(len(piece.audio) - sample_rate, 0)
    start = np.clip(np.abs(piece.audio).argmax() - sample_rate // 4, 0, latest)
    return piece._replace(audio=fit_length(piece.audio[start:], sample_rate))


def controls_of(instrument: IcganInstrument, piece: Piece) -> Controls:
    """A recording's own envelope, and its true class alone; for the baseline, its latent."""
    controls = {k: v for k, v in instrument.encode(piece.audio).items() if not k.startswith(GROUP)}
    return controls | ({} if "timbre" in controls else {f"{GROUP}.{piece.label}": np.ones(())})


def take(instrument: IcganInstrument, piece: Piece, *, seed: int) -> np.ndarray:
    seconds = len(piece.audio) / instrument.sample_rate
    return instrument.render(controls_of(instrument, piece), seconds=seconds, seed=seed)


def _blends(
    instrument: IcganInstrument, ends: Sequence[Piece], points: int, with_envelope: bool
) -> Iterator[Controls]:
    curves = [as_curves(instrument.controls, controls_of(instrument, piece)) for piece in ends]
    first, last = (take_frames(x, 0, round(instrument.frame_rate) + 1) for x in curves)
    for share in np.linspace(0, 1, points):
        blend = {name: (1 - share) * first[name] + share * last[name] for name in first}
        if "loudness" in blend:
            a, b = (
                10 ** (x["loudness"] / 20) * (x["loudness"] > SILENCE_DB) for x in (first, last)
            )
            blend["loudness"] = gain_to_db(a + share * with_envelope * (b - a))
        yield {name: instrument.controls[name].limit(x) for name, x in blend.items()}


def walk(
    instrument: IcganInstrument,
    judge: Judge,
    pieces: Sequence[Piece],
    *,
    pairs: int,
    points: int,
    with_envelope: bool,
) -> list[Path]:
    """The judge's probabilities along interpolations between sounds of two classes.

    A path keeps one seed, and without `with_envelope` the first sound's envelope too.
    """
    rng, rate, paths = np.random.default_rng(0), instrument.sample_rate, []
    by_class = {name: [x for x in pieces if x.label == name] for name in judge.classes}
    every = list(itertools.combinations([name for name in by_class if by_class[name]], 2))
    for seed in progress_bar(rng.permutation(len(every))[:pairs], desc="Blending", unit="pair"):
        names = every[seed][:: rng.choice([1, -1])]
        ends = [by_class[name][rng.integers(len(by_class[name]))] for name in names]
        blends = _blends(instrument, [loudest_second(x, rate) for x in ends], points, with_envelope)
        sounds = [instrument.render(controls, seconds=1, seed=int(seed)) for controls in blends]
        sounds, columns = judging.at_its_rate(sounds, rate), list(map(judge.classes.index, names))
        spectra = np.stack([judging.band_spectrum(audio) for audio in sounds])
        paths.append(Path(names[0], names[1], judge.probabilities(sounds)[:, columns], spectra))
    return paths


def effective_range(curve: np.ndarray, *, per_unit: bool) -> float:
    """REC, the paper's equation 7, with the slope taken per unit of the path or per step."""
    steps = len(curve) - 1
    moving = np.flatnonzero(np.abs(np.diff(curve)) * (steps if per_unit else 1) > _THRESHOLD)
    return float(moving[-1] + 1 - moving[0]) / steps if len(moving) else 0.0


def transition_width(rising: np.ndarray) -> float | None:
    """The share of the path from last being under 10% of the rise to first being over 90%."""
    low, high = rising.min(), rising.max()
    over = int(np.argmax(rising >= low + 0.9 * (high - low)))
    under = np.flatnonzero(rising[:over] <= low + 0.1 * (high - low))
    if high - low < _LEAST_RISE or not len(under):
        return None
    return float(over - under[-1]) / (len(rising) - 1)


def _progress(spectra: np.ndarray) -> np.ndarray:
    """How far each spectrum lies along the line from the first, at 0, to the last, at 1."""
    line = spectra[-1] - spectra[0]
    return (spectra - spectra[:1]) @ line / (line @ line + 1e-12)


def control(paths: Sequence[Path]) -> dict[str, Any]:
    """Means over both curves of every path."""
    rising = [x for _, _, both, _ in paths for x in (both[::-1, 0], both[:, 1])]
    widths, spectral_widths = (
        [width for width in map(transition_width, curves) if width is not None]
        for curves in (rising, [_progress(path.spectra) for path in paths])
    )
    return {
        "msd": float(np.mean([np.ptp(x) for x in rising])),
        "rec_per_unit": float(np.mean([effective_range(x, per_unit=True) for x in rising])),
        "rec_per_step": float(np.mean([effective_range(x, per_unit=False) for x in rising])),
        "width": float(np.mean(widths)) if widths else None,
        "transitions": len(widths),
        "spectral_width": float(np.mean(spectral_widths)) if spectral_widths else None,
    }


def class_distances(pieces: Sequence[Piece], sample_rate: int) -> dict[tuple[str, str], float]:
    """The paper's section 5.1: the distance of each two classes' mean MFCCs, over the largest."""
    by_class = collections.defaultdict(list)
    for piece in pieces:
        levels = judging.levels_db(judging.at_its_rate([piece.audio], sample_rate)[0])
        levels = np.maximum(levels, levels.max() - _RANGE_DB)
        by_class[str(piece.label)].append(fft.dct(levels, norm="ortho")[:, :_MFCCS].mean(axis=0))
    means = {name: np.mean(rows, axis=0) for name, rows in sorted(by_class.items())}
    distances = {
        (a, b): np.linalg.norm(means[a] - means[b]) for a, b in itertools.combinations(means, 2)
    }
    return {pair: float(x / (max(distances.values()) + 1e-12)) for pair, x in distances.items()}


def mel_distance_db(original: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float:
    """LSD: the RMS difference over mel bands, averaged over the frames where either sounds."""
    a, b = map(judging.levels_db, judging.at_its_rate([original, estimate], sample_rate))
    floor = a.max() - _RANGE_DB
    squares = (np.maximum(a, floor) - np.maximum(b, floor)) ** 2
    return float(np.sqrt(squares.mean(axis=1))[np.maximum(a, b).max(axis=1) > floor].mean())


def quality(
    instrument: IcganInstrument,
    judge: Judge,
    held_out: Sequence[Piece],
    train: Sequence[Piece],
    *,
    spread: float = 0,
) -> dict[str, dict[str, Any]]:
    """Quality of a generated take per held-out sound, and of training sounds as a reference.

    With a `spread`, also of takes that draw their conditioning vector, as in section 4.3.
    """
    rate, rng = instrument.sample_rate, np.random.default_rng(0)
    pieces, labels = [loudest_second(x, rate) for x in held_out], [str(x.label) for x in held_out]
    shuffled = [train[index] for index in rng.permutation(len(train))]
    others = {x: itertools.cycle([y for y in shuffled if y.label == x]) for x in set(labels)}
    voices = {"takes": instrument}
    if instrument.settings.kind == "icgan" and spread:
        sampling = dataclasses.replace(instrument.settings, spread=spread)
        voices["takes, conditioning sampled"] = dataclasses.replace(instrument, settings=sampling)
    rows = {
        row: [take(voice, piece, seed=seed) for seed, piece in enumerate(pieces)]
        for row, voice in voices.items()
    }
    rows["training sounds"] = [loudest_second(next(others[x]), rate).audio for x in labels]
    real = np.concatenate(judge.embed(judging.at_its_rate([piece.audio for piece in pieces], rate)))
    scores = {}
    for row, sounds in rows.items():
        pairs, resampled = zip(pieces, sounds, strict=True), judging.at_its_rate(sounds, rate)
        features = np.concatenate(judge.embed(resampled))
        scores[row] = {
            "recognised": judge.accuracy(resampled, labels),
            "frechet": frechet_distance(real, features) if len(real) > 1 else None,
            "lsd_db": float(
                np.mean([mel_distance_db(x.audio, y, sample_rate=rate) for x, y in pairs])
            ),
        }
    return scores
