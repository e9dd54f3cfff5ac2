"""What a finished run leaves: audio pairs, results.json and the report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation import report
from neurosynth_jax.files import write_json, write_text
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.io.audio import peak, write_audio
from neurosynth_jax.metrics import suite
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.training import journal

Item = TypeVar("Item")
_PAIRS_IN_REPORT = 16


def spaced(items: Sequence[Item], most: int) -> Sequence[Item]:
    """At most `most` items, evenly spaced and starting with the first."""
    return items[:: -(-len(items) // most)]


def noise_baseline(original: np.ndarray) -> dict[str, np.ndarray]:
    """White noise at the original's RMS, as an entry for `Pair.baselines`."""
    noise = np.random.default_rng(0).normal(0, original.std(), len(original))
    return {"white noise as loud": noise.astype(np.float32)}


def write_results(
    workdir: Path,
    instrument: Instrument,
    pairs: Iterable[report.Pair],
    *,
    count: int,
    title: str,
    facts: Mapping[str, str],
    step: int,
    score: Callable[..., suite.Scores],
    columns: Mapping[str, str],
    more: Mapping[str, Any] | None = None,
    sections: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Writes `count` pairs, and scores them and their baselines by `score(original, estimate)`.

    The report lists `facts` between the instrument's size and its credit, and shows the scores
    that `columns` gives titles for. `more` joins results.json, and `sections` maps further
    headings of the report to their HTML.
    """
    scores: dict[str, list[suite.Scores]] = {}
    names, scaled, sample_rate = [], 0, instrument.sample_rate
    shown: list[report.Pair] = []
    for pair in progress_bar(pairs, total=count, desc="Scoring", unit="sound"):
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
        "metrics": suite.summarize(scores["model"]),
        "baselines": {row: suite.summarize(scores[row]) for row in scores if row != "model"},
        "sounds": dict(zip(names, scores["model"], strict=True)),
        **(more or {}),
    }
    write_json(workdir / "results.json", results)
    kept = instrument.about["training"]["step"]  # An earlier step's weights may have been better.
    steps = f"{step:,} steps" if kept == step else f"step {kept:,} of {step:,}"
    size = f"{instrument.parameter_count:,} parameters, {steps}"
    page = report.render(
        title,
        {"Network": size, **facts, "Credit": instrument.about["credit"]},
        results,
        journal.read_rows(workdir),
        shown,
        columns=columns,
        sections=sections or {},
        sample_rate=sample_rate,
    )
    write_text(workdir / "report.html", page)
    return results
