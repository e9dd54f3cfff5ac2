"""What a finished run leaves: audio pairs, results.json and the report."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation import report
from neurosynth_jax.files import write_json, write_text
from neurosynth_jax.io.audio import peak, write_audio
from neurosynth_jax.metrics import suite
from neurosynth_jax.progress import progress_bar

Item = TypeVar("Item")
_PAIRS_IN_REPORT = 16


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What a system has to show for a run.

    Attributes:
        pairs: Each original with its reconstruction and its baselines. They may be lazy.
        columns: The scores that the report shows: metrics' names, or titles by name.
        score: Maps an original and an estimate to scores; by default the metrics of `columns`.
        facts: Lines for the top of the report.
        more: Entries for results.json.
        headlines: Titles of the numbers in `more` that a study shows, by their dotted path.
        sections: HTML by heading.
        sounds: More audio for the report, by name.
        summary: Maps the results to the run's last words.
    """

    pairs: Iterable[report.Pair] = ()
    columns: Sequence[str] | Mapping[str, str] = ("snr_db", "lsd_db")
    _: dataclasses.KW_ONLY
    score: Callable[[np.ndarray, np.ndarray], suite.Scores] | None = None
    facts: Mapping[str, str] = dataclasses.field(default_factory=dict)
    more: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    headlines: Mapping[str, str] = dataclasses.field(default_factory=dict)
    sections: Mapping[str, str] = dataclasses.field(default_factory=dict)
    sounds: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    summary: Callable[[dict[str, Any]], str] | None = None

    @property
    def titles(self) -> Mapping[str, str]:
        if isinstance(self.columns, Mapping):
            return self.columns
        return {name: suite.METRICS[name].title for name in self.columns}

    def summarize(self, results: dict[str, Any]) -> str:
        if self.summary:
            return self.summary(results)
        scores = [(title, results["metrics"].get(name)) for name, title in self.titles.items()]
        return "; ".join(f"{title}: {x:.3g}" for title, x in scores if x is not None)


def spaced(items: Sequence[Item], most: int) -> Sequence[Item]:
    """At most `most` items, evenly spaced and starting with the first."""
    return items[:: -(-len(items) // most)]


def noise_baseline(original: np.ndarray) -> dict[str, np.ndarray]:
    """White noise at the original's RMS, as an entry for `Pair.baselines`."""
    noise = np.random.default_rng(0).normal(0, original.std(), len(original))
    return {"white noise as loud": noise.astype(np.float32)}


def write_results(
    workdir: Path,
    evaluation: Evaluation,
    *,
    title: str,
    facts: Mapping[str, str],
    step: int,
    rows: Sequence[Mapping[str, Any]],
    sample_rate: int,
) -> dict[str, Any]:
    """Writes the pairs, results.json and the report, whose curves are the journal's `rows`."""
    score = evaluation.score or functools.partial(
        suite.compare, sample_rate=sample_rate, names=list(evaluation.columns)
    )
    scores: dict[str, list[suite.Scores]] = {"model": []}
    names, scaled = [], 0
    shown: list[report.Pair] = []
    for pair in progress_bar(evaluation.pairs, desc="Scoring", unit="sound"):
        for row, estimate in {"model": pair.reconstruction, **pair.baselines}.items():
            scores.setdefault(row, []).append(score(pair.original, estimate))
        # One gain for both, so that the files compare as the signals do.
        highest = max(peak(pair.original), peak(pair.reconstruction), 1.0)
        scaled += highest > 1
        pair = report.Pair(pair.name, pair.original / highest, pair.reconstruction / highest)
        for folder, audio in (("original", pair.original), ("reconstruction", pair.reconstruction)):
            path = workdir / "audio" / folder / f"{pair.name}.wav"
            write_audio(path, audio, sample_rate=sample_rate)
        names.append(pair.name)
        if len(shown) < _PAIRS_IN_REPORT:
            shown.append(pair)
    if scaled:
        warn(f"{scaled} of the audio pairs would clip, so both halves were turned down alike")

    results = {
        "step": step,
        "metrics": suite.summarize(scores["model"]) if names else {},
        "baselines": {row: suite.summarize(scores[row]) for row in scores if row != "model"},
        "sounds": dict(zip(names, scores["model"], strict=True)),
        "titles": {**(evaluation.titles if names else {}), **evaluation.headlines},
        **evaluation.more,
    }
    write_json(workdir / "results.json", results)
    previews = {k: np.clip(np.asarray(x), -1, 1) for k, x in evaluation.sounds.items()}
    for number, audio in enumerate(previews.values(), 1):
        write_audio(workdir / f"audio/previews/{number}.wav", audio, sample_rate=sample_rate)
    players = "".join(report.player(k, x, sample_rate) for k, x in previews.items())
    sections = {
        **evaluation.sections,
        "Previews": players and f'<div class="players">{players}</div>',
    }
    page = report.render(
        title,
        facts,
        results,
        rows,
        shown,
        columns=evaluation.titles,
        sections=sections,
        sample_rate=sample_rate,
    )
    write_text(workdir / "report.html", page)
    return results
