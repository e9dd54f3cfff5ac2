"""An ICGAN run, from a config to a full run folder."""

import collections
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.evaluation import plots, report
from neurosynth_jax.evaluation.judge import Judge
from neurosynth_jax.evaluation.results import noise_baseline, spaced, write_results
from neurosynth_jax.evaluation.tuning import fetch_judge, train_judge
from neurosynth_jax.progress import say
from neurosynth_jax.systems.icgan import measures
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.systems.icgan.run import UNLABELLED, Run, check_config
from neurosynth_jax.systems.icgan.update import State
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run

_MOST_SCORED, _MOST_JUDGED, _MOST_DRAWN = 24, 500, 12
_QUALITY_TITLES = {
    "recognised": "Recognised as their class",
    "frechet": "Fréchet distance",
    "lsd_db": "LSD (dB)",
}


def train(config: ConfigDict, workdir: Path | str) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json."""
    config = run_folder.resolve(config, workdir := Path(workdir))
    settings = check_config(config)
    if config.preset == "paper" and not config.data.source:
        raise UserError("the paper's recordings are not public: give yours as --data=FOLDER")
    banner.say_preset("ICGAN", config)
    config.judge.kind = hosts.on_leader(lambda: fetch_judge(config))
    sounds = run_folder.load_data(config, workdir, for_split=True, soundfont="hits")
    run = hosts.on_each(lambda: Run(config, sounds, settings))
    print(f"  {run.split.describe()}")
    _say_classes(run)
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    with run_folder.claim(workdir, "icgan", config, run.recordings, free=("judge", "evaluation")):
        state, step = train_run(run, run.trainer.initial_state(config.seed), workdir)
        results = hosts.on_leader(lambda: _report(run, state, step, workdir))
    summary = f"LSD {results['metrics']['lsd_db']:.1f} dB"
    if len(run.settings.classes) > 1:
        summary += f"; {results['quality']['takes']['recognised']:.0%} of takes are recognised"
    banner.say_results(summary, workdir)
    return results


def _say_classes(run: Run) -> None:
    counts = collections.Counter(str(piece.label) for piece in run.split.train)
    say(f"Classes: {listed((f'{name} ({n})' for name, n in sorted(counts.items())), most=16)}")
    if len(counts) == 1:
        print("  With one class there are takes but no blends: put each class in a subfolder")
    elif UNLABELLED in counts:
        warn(f"files outside any subfolder became the class {UNLABELLED}")
    if max(counts.values()) > 3 * min(counts.values()):
        print("  Every class is trained on as often, however few its sounds")


def judge_of(run: Run) -> Judge:
    """A classifier of the run's classes, trained on the training split alone."""
    pieces = run.split.train
    sounds = judging.at_its_rate([piece.audio for piece in pieces], run.settings.sample_rate)
    return train_judge(run.config.judge, sounds, [str(piece.label) for piece in pieces])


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


def _blending(run: Run, instrument: IcganInstrument, judge: Judge) -> dict[str, Any]:

    pieces = run.split.scored if len({x.label for x in run.split.scored}) > 1 else run.split.train
    walk = functools.partial(measures.walk, instrument, judge, pieces, **run.config.evaluation)
    rows = {"classes blended": False} if run.settings.class_controls else {"latents blended": False}
    rows |= {"envelopes too": True} if run.settings.has_loudness else {}
    found = {row: walk(with_envelope=with_envelope) for row, with_envelope in rows.items()}
    return {row: paths for row, paths in found.items() if paths}


def _report(run: Run, state: State, step: int, workdir: Path) -> dict[str, Any]:
    instrument, rate, split = run.instrument(state, step), run.settings.sample_rate, run.split
    judge = judge_of(run)
    judge.save(workdir / judging.FILE_NAME)
    judged, pieces = spaced(split.scored, _MOST_JUDGED), spaced(split.scored, _MOST_SCORED)
    resampled = judging.at_its_rate([piece.audio for piece in judged], rate)
    accuracy = judge.accuracy(resampled, [str(piece.label) for piece in judged])
    quality = measures.quality(
        instrument, judge, judged, split.train, spread=run.trainer.loss.spread
    )
    paths = _blending(run, instrument, judge)
    control = {row: measures.control(found) for row, found in paths.items()}
    source = Path(run.config.data.source).name or "the built-in hits"
    facts = {
        "Data": f"{len(split.train)} sounds of {len(judge.classes)} classes from {source}",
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
    for row, found in paths.items():
        picture = draw_paths(found[:_MOST_DRAWN])
        sections[f"From class to class: {row}"] = report.image(picture, "The judge along each path")
    return write_results(
        workdir,
        instrument,
        _pairs(instrument, pieces),
        count=len(pieces),
        title=f"ICGAN: {banner.words(run.config)}",
        facts=facts,
        step=step,
        score=lambda *pair: {"lsd_db": measures.mel_distance_db(*pair, sample_rate=rate)},
        columns={"lsd_db": _QUALITY_TITLES["lsd_db"]},
        more={
            "judge": {"name": judge.name, "accuracy": accuracy},
            "quality": quality,
            "control": control,
            "mfcc_distance": float(np.mean(apart)) if apart else None,
        },
        sections=sections,
    )
