"""ICGAN's report: takes beside recordings, and the judge along paths from class to class."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from neurosynth_jax.datasets.split import Piece, Split
from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.evaluation import plots, report
from neurosynth_jax.evaluation.judge import Judge
from neurosynth_jax.evaluation.results import Evaluation, noise_baseline, spaced
from neurosynth_jax.evaluation.tuning import train_judge
from neurosynth_jax.systems.icgan import measures
from neurosynth_jax.systems.icgan.instrument import IcganInstrument

_MOST_SCORED, _MOST_JUDGED, _MOST_DRAWN = 24, 500, 12
_QUALITY_TITLES = {
    "recognised": "Recognised as their class",
    "frechet": "Fréchet distance",
    "lsd_db": "LSD (dB)",
}


_HEADLINES = {
    "quality.takes.recognised": "Recognised",
    "quality.takes.frechet": "Fréchet distance",
    **{
        f"control.classes blended.{x}": measures.TITLES[x] for x in ("msd", "rec_per_step", "width")
    },
}


def judge_of(config: ConfigDict, split: Split) -> Judge:
    """A classifier of the run's classes, trained on the training split alone."""
    pieces = split.train
    sounds = judging.at_its_rate([piece.audio for piece in pieces], config.data.sample_rate)
    return train_judge(config.judge, sounds, [str(piece.label) for piece in pieces])


def _pairs(instrument: IcganInstrument, pieces: Sequence[Piece]) -> Iterator[report.Pair]:
    for seed, piece in enumerate(pieces):
        take = measures.take(instrument, piece, seed=seed)
        yield report.Pair(piece.name, piece.audio, take, noise_baseline(piece.audio))


def draw_paths(paths: Sequence[measures.Path]) -> bytes:
    """The paper's Figure 3."""
    columns = min(len(paths), 4)
    lines = -(-len(paths) // columns)
    figure = Figure(figsize=(10, 2 * lines), layout="constrained")
    for index, (start, end, probabilities, _) in enumerate(paths):
        axes = figure.add_subplot(lines, columns, index + 1, ylim=(-0.03, 1.03))
        for curve, colour in zip(probabilities.T, (plots.INK, plots.ACCENT), strict=True):
            axes.plot(np.linspace(0, 1, len(curve)), curve, color=colour)
        axes.set_title(f"{start:.18} to {end:.18}", fontsize=9, loc="left", parse_math=False)
    figure.supxlabel("share of the second class, in orange", fontsize=9)
    figure.supylabel("the judge's probability", fontsize=9)
    return plots.to_png(figure)


def _blending(
    config: ConfigDict, instrument: IcganInstrument, split: Split, judge: Judge
) -> dict[str, Any]:
    pieces = split.scored if len({x.label for x in split.scored}) > 1 else split.train
    walk = functools.partial(measures.walk, instrument, judge, pieces, **config.evaluation)
    rows = (
        {"classes blended": False}
        if instrument.settings.class_controls
        else {"latents blended": False}
    )
    rows |= {"envelopes too": True} if instrument.settings.has_loudness else {}
    walks = {row: walk(with_envelope=with_envelope) for row, with_envelope in rows.items()}
    return {row: paths for row, paths in walks.items() if paths}


def evaluate(
    config: ConfigDict, instrument: IcganInstrument, split: Split, workdir: Path
) -> Evaluation:
    rate, judge = instrument.sample_rate, judge_of(config, split)
    judge.save(workdir / judging.FILE_NAME)
    judged, pieces = spaced(split.scored, _MOST_JUDGED), spaced(split.scored, _MOST_SCORED)
    resampled = judging.at_its_rate([piece.audio for piece in judged], rate)
    accuracy = judge.accuracy(resampled, [str(piece.label) for piece in judged])
    quality = measures.quality(instrument, judge, judged, split.train, spread=config.loss.spread)
    paths = _blending(config, instrument, split, judge)
    control = {row: measures.control(row_paths) for row, row_paths in paths.items()}
    facts = {
        "Scored on": f"{len(judged)} {'held-out' if split.validation else 'training'} sounds, each "
        "beside a take with its class and envelope",
        "Judge": f"{judge.name} is right on {accuracy:.0%} of those, and embeds for the Fréchet "
        "distance. Few sounds inflate that: its floor is the row of training sounds",
    }
    apart = list(measures.class_distances(spaced(split.train, _MOST_JUDGED), rate).values())
    if apart:
        facts["Classes"] = (
            f"their mean MFCCs lie {np.mean(apart):.2f} as far apart as the farthest two"
        )
    sections = {"Quality": report.table(quality, _QUALITY_TITLES)}
    sections["Control"] = report.table(control, measures.TITLES)
    for row, row_paths in paths.items():
        picture = draw_paths(row_paths[:_MOST_DRAWN])
        sections[f"From class to class: {row}"] = report.image(picture, "The judge along each path")
    ending = (
        f"; {quality['takes']['recognised']:.0%} of takes are recognised"
        if len(judge.classes) > 1
        else ""
    )
    return Evaluation(
        _pairs(instrument, pieces),
        {"lsd_db": _QUALITY_TITLES["lsd_db"]},
        score=lambda *pair: {"lsd_db": measures.mel_distance_db(*pair, sample_rate=rate)},
        facts=facts,
        more={
            "judge": {"name": judge.name, "accuracy": accuracy},
            "quality": quality,
            "control": control,
            "mfcc_distance": float(np.mean(apart)) if apart else None,
        },
        headlines=_HEADLINES if control.get("classes blended") else {},
        sections=sections,
        summary=lambda results: f"LSD {results['metrics']['lsd_db']:.1f} dB{ending}",
    )
