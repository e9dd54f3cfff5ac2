"""What a finished run leaves: audio pairs, results.json and the report."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neurosynth_jax.data.audio import peak, write_audio
from neurosynth_jax.errors import warn
from neurosynth_jax.files import write_json, write_text
from neurosynth_jax.metrics import suite
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.training import journal, report

_PAIRS_IN_REPORT = 16


def score_pair(
    original: np.ndarray, estimate: np.ndarray, sample_rate: int, with_cdpam: bool
) -> suite.Scores:
    """The metrics of a run: all that are cheap, and CDPAM. The extra's others are for speech."""
    names = [*suite.CORE, "cdpam"] if with_cdpam else suite.CORE
    return suite.compare(original, estimate, sample_rate=sample_rate, names=names)


def write_results(
    workdir: Path,
    pairs: Iterable[report.Pair],
    *,
    count: int,
    sample_rate: int,
    title: str,
    facts: Mapping[str, str],
    step: int,
    score: Callable[..., suite.Scores],
    columns: Mapping[str, str],
    more: Mapping[str, Any] | None = None,
    sections: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Writes `count` pairs, and scores them and their baselines by `score(original, estimate)`.

    `columns` gives the titles of the scores that the report shows. `more` joins results.json, and
    `sections` maps further headings of the report to their HTML.
    """
    scores: dict[str, list[suite.Scores]] = {}
    names, scaled = [], 0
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
    page = report.render(
        title,
        facts,
        results,
        journal.read_rows(workdir),
        shown,
        columns=columns,
        sections=sections or {},
        sample_rate=sample_rate,
    )
    write_text(workdir / "report.html", page)
    return results
