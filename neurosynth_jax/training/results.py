"""What a finished run leaves: audio pairs, results.json and the report."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from neurosynth_jax.data.audio import peak, write_audio
from neurosynth_jax.errors import warn
from neurosynth_jax.files import write_json, write_text
from neurosynth_jax.metrics import suite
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
    with_cdpam: bool,
) -> dict[str, Any]:
    """Writes and scores `count` pairs, beside silence and unit Gaussian noise."""
    rng = np.random.default_rng(0)
    scores: dict[str, list[suite.Scores]] = {"model": [], "silence": [], "noise": []}
    names, scaled = [], 0
    shown: list[report.Pair] = []
    for pair in tqdm(pairs, total=count, desc="Scoring", unit="sound", leave=False, delay=2):
        estimates = {
            "model": pair.reconstruction,
            "silence": np.zeros_like(pair.original),
            "noise": rng.standard_normal(len(pair.original), np.float32),
        }
        for row, estimate in estimates.items():
            scores[row].append(score_pair(pair.original, estimate, sample_rate, with_cdpam))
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
        "baselines": {row: suite.summarize(scores[row]) for row in ("silence", "noise")},
        "sounds": dict(zip(names, scores["model"], strict=True)),
    }
    write_json(workdir / "results.json", results)
    page = report.render(
        title, facts, results, journal.read_rows(workdir), shown, sample_rate=sample_rate
    )
    write_text(workdir / "report.html", page)
    return results
