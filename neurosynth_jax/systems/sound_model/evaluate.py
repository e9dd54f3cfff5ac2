"""The page of candidates, and the run's report with the paper's figures."""

import io
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import image as images
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from neurosynth_jax.datasets.split import Piece, Split
from neurosynth_jax.evaluation import judge as judging
from neurosynth_jax.evaluation import plots, report
from neurosynth_jax.evaluation.judge import Judge
from neurosynth_jax.evaluation.results import Evaluation, noise_baseline
from neurosynth_jax.evaluation.tuning import train_judge
from neurosynth_jax.files import write_text
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.systems.sound_model import gru, measures, mesh
from neurosynth_jax.systems.sound_model.corners import Candidates
from neurosynth_jax.systems.sound_model.generator import TrainedGenerator
from neurosynth_jax.systems.sound_model.pad import Pad
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.systems.sound_model.spectrograms import steady_part
from neurosynth_jax.training import journal

_TILE_SECONDS = 0.5
_AUDITIONED, _SHOWN = 5, 12
_EVENNESS_TITLES = {"variation": "Coefficient of variation", "largest": "Largest distance"}
_RIVALS = {
    "agreement": "the GRU",
    "ceiling": "the GAN with other noise",
    "filtered_noise": "noise with the GAN's spectrum",
}
_AGREEMENT_TITLES = {
    "points": "Points",
    "same_class": "Same class",
    "by_chance": "… by chance",
    "kappa": "Cohen's κ",
}


def _tiles(
    settings: Settings,
    generator: TrainedGenerator,
    generated: np.ndarray,
    latents: np.ndarray,
    names: Sequence[str],
    columns: int,
) -> str:
    """Each sound with its mean spectrum, from the bass on the left."""
    rate, tiles = settings.sample_rate, []
    for one, latent, name in zip(generated, latents, names, strict=True):
        rms = gru.RMS * settings.gain
        audio = generator.sound(one, latent, samples=round(_TILE_SECONDS * rate), rms=rms, seed=0)
        png = io.BytesIO()
        filled = one[..., 0].mean(axis=1)[None] > np.linspace(0, -50, 64)[:, None]
        images.imsave(png, filled, cmap="Oranges", vmin=0, vmax=1.5, format="png")
        picture = report.image(png.getvalue(), f"The spectrum of {name}")
        tiles.append(f"<div>{picture}{report.player(name, audio, rate)}</div>")
    return f'<div class="tiles" style="--columns: {columns}">{"".join(tiles)}</div>'


def write_candidates(
    path: Path, settings: Settings, generator: TrainedGenerator, offered: Candidates
) -> None:
    names = [str(number + 1) for number in range(len(offered.generated))]
    advice = (
        "two, for the left and the right: <code>--config.corners=3,4</code>"
        if settings.pitches
        else "four, for the lower left, lower right, upper left and upper right: "
        "<code>--config.corners=1,2,3,4</code>"
    )
    text = f"<p>Run the same command again with {advice}. A recording can stand for a number.</p>"
    tiles = _tiles(settings, generator, offered.generated, offered.latents, names, _AUDITIONED)
    write_text(path, "\n".join([report.head("Candidates for corners"), text, tiles, "</html>\n"]))


def draw_smoothing(pad: Pad, nodes: np.ndarray) -> bytes:
    """The paper's Figure 2: each node's mean distance from its neighbours."""
    distances = (mesh.distances(pad.images(x), pitched=pad.pitched) for x in (pad.even_mesh, nodes))
    before, after = (x.sum(axis=0) / np.maximum((x > 0).sum(axis=0), 1) for x in distances)
    levels = np.linspace(0, max(before.max(), after.max(), 1e-6), 16)
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = {
        "The even mesh": (before, pad.even_mesh),
        "The smoothed mesh, over the same distances": (before, nodes),
        "The distances on the smoothed pad": (after, pad.even_mesh),
    }
    for axes, (title, (values, shown)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        filled = axes.contourf(pad.x, pad.y, values, levels, cmap="magma")
        x, y = np.moveaxis(shown @ mesh.PLACES, 2, 0)
        axes.plot(x, y, x.T, y.T, color="white", linewidth=0.4)
        axes.set_title(title, fontsize=9, loc="left")
    figure.colorbar(filled, format="%.0f")
    return plots.to_png(figure)


def draw_logits(judge: Judge, gan_logits: np.ndarray, gru_logits: np.ndarray) -> bytes:
    """The paper's Figure 4, for the two classes that the GAN's sounds most often get."""
    counts = np.bincount(gan_logits.argmax(axis=1), minlength=len(judge.classes))
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    grid = figure.subplots(2, 2, width_ratios=(3, 1), sharey="row")
    for (along, histogram), column in zip(grid, np.argsort(-counts), strict=False):
        edges = np.histogram_bin_edges([gan_logits[:, column], gru_logits[:, column]], 20)
        for name, logits, colour in (
            ("GAN", gan_logits, plots.INK),
            ("GRU", gru_logits, plots.ACCENT),
        ):
            along.plot(logits[:, column], ".-", color=colour, linewidth=0.5, label=name)
            histogram.hist(
                logits[:, column], edges, color=colour, alpha=0.6, orientation="horizontal"
            )
        along.set_title(
            f"The logit of {judge.classes[column]:.30}", fontsize=9, loc="left", parse_math=False
        )
    grid[0, 0].legend(fontsize=8, loc="upper right")
    grid[1, 0].set_xlabel("points of the mesh, row by row", fontsize=9)
    grid[1, 1].set_xlabel("count", fontsize=9)
    return plots.to_png(figure)


def _audition(settings: Settings, pad: Pad, nodes: np.ndarray) -> str:
    rows, columns = (measures.spread_over(len(x), _AUDITIONED) for x in (pad.y, pad.x))
    generated, latents = (
        np.concatenate(x[rows[::-1]][:, columns]) for x in (pad.generate(nodes), pad.latents(nodes))
    )
    names = [f"{x:.2f}, {y:.2f}" for y in pad.y[rows[::-1]] for x in pad.x[columns]]
    return _tiles(settings, pad.generator, generated, latents, names, len(columns))


def judge_of(config: ConfigDict, split: Split) -> tuple[Judge, float]:
    """A judge of the training sounds' classes or families, and its accuracy on held-out ones."""

    def labelled(pieces: Sequence[Piece]) -> tuple[list[np.ndarray], list[str]]:
        sounds = [steady_part(piece.audio) for piece in pieces]
        labels = [piece.label or "" for piece in pieces]
        return judging.at_its_rate(sounds, config.data.sample_rate), labels

    judge = train_judge(config.judge, *labelled(split.train))
    return judge, judge.accuracy(*labelled(split.scored))


def _gestures(instruments: Mapping[str, Instrument], settings: Settings) -> str:
    """The paper's Figures 5 and 3."""
    rate, pitches = settings.sample_rate, settings.pitches
    there_and_back = 1 - np.abs(np.linspace(-1, 1, 4 * rate))
    moves = {"x from 0 to 1 and back": {"x": there_and_back}}
    if pitches:
        moves["an arpeggio and a glide"] = {"pitch": measures.arpeggio_and_glide(pitches, rate)}
    else:
        moves["y from 0 to 1 and back"] = {"y": there_and_back}
    rows = {f"From {k}": list(map(x.render, moves.values())) for k, x in instruments.items()}
    picture = plots.spectrogram_grid(rows, list(moves), sample_rate=rate)
    players = "".join(
        report.player(f"{row}: {name}", audio, rate)
        for row, sounds in rows.items()
        for name, audio in zip(moves, sounds, strict=True)
    )
    return f'{report.image(picture, "Spectrograms")}<div class="players">{players}</div>'


def evaluate(
    config: ConfigDict,
    split: Split,
    pad: Pad,
    nodes: np.ndarray,
    instruments: Mapping[str, Instrument],
    *,
    workdir: Path,
    folder: Path,
) -> Evaluation:
    """`instruments` is keyed by what each was trained on, and the first is the run's."""
    instrument = next(iter(instruments.values()))
    rate, settings = instrument.sample_rate, instrument.settings
    points = measures.points(pad, nodes, instrument)
    meshes = {"before": pad.even_mesh, "after": nodes}
    evenness = {k: mesh.evenness(pad.images(x), pitched=pad.pitched) for k, x in meshes.items()}
    more: dict[str, Any] = {"mesh": evenness, "pad": folder.name}
    more["middles"], headlines = measures.middles(instrument), {}
    sections = {"Playing the pad": _gestures(instruments, settings)}
    if len({piece.label for piece in split.train}) > 1:
        judge, accuracy = judge_of(config, split)
        judge.save(workdir / judging.FILE_NAME)
        more["judge"] = {"name": judge.name, "accuracy": accuracy}
        sounds = {
            "gan": [x.of_gan for x in points],
            "agreement": [x.of_gru for x in points],
            "ceiling": [x.of_gan_again for x in points],
            "filtered_noise": [measures.filtered_noise(x.of_gan_again) for x in points],
        }
        logits = {k: judge.logits(judging.at_its_rate(x, rate)) for k, x in sounds.items()}
        more |= {name: measures.agreement(logits["gan"], logits[name]) for name in _RIVALS}
        headlines = {f"{name}.kappa": f"κ of {title}" for name, title in _RIVALS.items()}
        sections["Beside the GAN"] = (
            f"<p>By {escape(judge.name)}, which is right on {accuracy:.0%} of those scored.</p>"
            + report.table({x: more[name] for name, x in _RIVALS.items()}, _AGREEMENT_TITLES)
            + report.image(draw_logits(judge, logits["gan"], logits["agreement"]), "Its logits")
        )
    picture = report.image(draw_smoothing(pad, nodes), "Distances before and after smoothing")
    sections["Smoothing"] = report.table(evenness, _EVENNESS_TITLES) + picture
    sections |= {
        f"The mesh {k} smoothing, by x and y": _audition(settings, pad, x)
        for k, x in meshes.items()
    }
    if rows := journal.read_rows(folder):
        sections["Training the GRU"] = report.image(plots.curves(rows), "Its training curve")
    shown = [points[index] for index in measures.spread_over(len(points), _SHOWN)]
    baselines = noise_baseline(points[0].of_gan)
    return Evaluation(
        [report.Pair(f"x{x:.2f}_y{y:.2f}", a, b, baselines) for x, y, a, b, _ in shown],
        {"spectrum_db": "Distance of mean spectra (dB)"},
        score=lambda *pair: {"spectrum_db": measures.spectrum_distance_db(*pair, sample_rate=rate)},
        facts={"Scored on": "points of the mesh, where the GAN's sound is the original"},
        more=more,
        headlines=headlines | {"middles.lower": "The lower edge's middle, from its farther end"},
        sections=sections,
        summary=lambda x: (
            f"The GRU's spectra lie {x['metrics']['spectrum_db']:.1f} dB from the GAN's"
        ),
    )
