"""`neurosynth evaluate`: metrics over two files or two folders."""

import collections
import json
from pathlib import Path
from typing import Any

import numpy as np

from neurosynth_jax.cli.frechet import between_folders, read_at
from neurosynth_jax.datasets.folders import find_files
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError, install_command, listed, missing_extra, warn
from neurosynth_jax.io import limits
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.metrics import suite
from neurosynth_jax.progress import progress_bar, say

_ROUNDING_SAMPLES = 1  # By which resampling may change a length.


def evaluate(
    *,
    reference: Path,
    estimate: Path,
    sample_rate: int | None,
    metrics: str | None,
    embedder: str | None,
    as_json: bool,
) -> None:
    if sample_rate is not None:
        limits.check_sample_rate(sample_rate, "--sample-rate")
    names = suite.check_names(metrics.split(",") if metrics else None)
    if not any(map(suite.is_installed, names)):
        raise missing_extra(listed(names), "metrics")
    pairs = _pairs(reference, estimate)
    set_scores = {}
    if embedder:
        set_scores["frechet"] = between_folders(
            reference, estimate, embedder, sample_rate=sample_rate
        )
        if not any(partner for _, partner in pairs.values()):  # Sets need no partners.
            print(json.dumps(set_scores) if as_json else _frechet_line(set_scores["frechet"]))
            return
    scores, unpaired, unequal, rates = {}, [], [], set()
    for name, (reference_path, estimate_path) in progress_bar(pairs.items()):
        try:
            original, rate = read_at(reference_path, sample_rate)
            other = read_at(estimate_path, rate)[0] if estimate_path else None
        except UnreadableAudio as error:
            if not reference.is_dir():
                raise
            say(f"skipped {error}", stderr=True)
            continue
        if other is None:
            unpaired.append(name)
            continue
        if abs(len(other) - len(original)) > _ROUNDING_SAMPLES:
            unequal.append(name)
        rates.add(rate)
        original, other = _aligned(name, original, other)
        scores[name] = suite.compare(original, other, sample_rate=rate, names=names)
    if not scores:
        raise UserError(
            f"no sound in {reference} has a partner in {estimate}: files pair by name, suffix aside"
        )
    if unpaired:
        warn(f"references without an estimate were left out: {listed(unpaired)}")
    if unequal:
        warn(f"the shorter side was padded in pairs of unequal lengths: {listed(unequal)}")

    summary = suite.summarize(list(scores.values()))
    fixed_rates = {name: hz for name in names if (hz := suite.METRICS[name].fixed_rate)}
    if as_json:
        missing = {name: suite.why_missing(name) for name in names if summary[name] is None}
        shown = sorted(rates) if len(rates) > 1 else min(rates)
        head = {"files": len(scores), "sample_rate": shown, "fixed_rates": fixed_rates}
        print(json.dumps({**head, **summary, **set_scores, "missing": missing, "sounds": scores}))
        return
    count = f"{len(scores)} {'pair' if len(scores) == 1 else 'pairs'}"
    print(f"{count} at {listed(map(str, sorted(rates)))} Hz")
    for name, value in summary.items():
        defined = sum(score[name] is not None for score in scores.values())
        note = f" (defined for {defined})" if 0 < defined < len(scores) else ""
        title = suite.METRICS[name].title
        title += f" at {fixed_rates[name]} Hz" if name in fixed_rates else ""
        print(f"  {title:<30}{suite.as_text(name, value, digits=4)}{note}")
    if not all(map(suite.is_installed, names)):
        print(f"For the metrics extra: {install_command('metrics')}")
    if set_scores:
        print(_frechet_line(set_scores["frechet"]))


def _aligned(name: str, reference: np.ndarray, estimate: np.ndarray) -> list[np.ndarray]:
    """Two sounds in one shape, with nothing audible cut off. Mono stands for every channel."""
    counts = reference.shape[1], estimate.shape[1]
    if min(counts) not in (1, max(counts)):
        raise UserError(
            f"{name} and its estimate have {counts[0]} and {counts[1]} channels: "
            "give them the same number, or make one mono"
        )
    # Silence after both have ended would only dilute the means.
    beyond = len(np.trim_zeros(np.abs(estimate[len(reference) :]).max(axis=1), "b"))
    samples = len(reference) + (beyond if beyond > _ROUNDING_SAMPLES else 0)
    pair = (x if len(x) == samples else fit_length(x, samples) for x in (reference, estimate))
    return list(np.broadcast_arrays(*pair))


def _frechet_line(frechet: dict[str, Any]) -> str:
    floor = "undefined" if frechet["floor"] is None else f"{frechet['floor']:.4g}"
    return (
        f"Fréchet distance over {frechet['embedder']} at {frechet['sample_rate']} Hz: "
        f"{frechet['distance']:.4g}; half of the references against the other half: {floor}"
    )


def _pairs(reference: Path, estimate: Path) -> dict[str, tuple[Path, Path | None]]:
    """Files pair by their path without its suffix or, failing that, by a stem that is unique."""
    for path in (reference, estimate):
        if not path.exists():
            raise UserError(f"{path} does not exist: give two audio files or two folders")
    if reference.is_dir() != estimate.is_dir():
        raise UserError(f"only one of {reference} and {estimate} is a folder: give two of a kind")
    if not reference.is_dir():
        return {reference.stem: (reference, estimate)}
    references, estimates = _by_name(reference), _by_name(estimate)
    reference_stems, estimate_stems = _by_unique_stem(references), _by_unique_stem(estimates)
    by_stem = {path: estimate_stems.get(stem) for stem, path in reference_stems.items()}
    pairs = {
        name: (path, estimates.get(name) or by_stem.get(path)) for name, path in references.items()
    }
    partners = {partner for _, partner in pairs.values() if partner}
    if partners and (spare := [name for name, path in estimates.items() if path not in partners]):
        warn(f"estimates without a reference were not scored: {listed(spare)}")
    return pairs


def _by_name(folder: Path) -> dict[str, Path]:
    files, skipped = find_files(folder)
    for name, reason in skipped:
        say(f"skipped {folder / name}: {reason}", stderr=True)
    uses = collections.Counter(path.with_suffix("") for path in files)
    named = {}
    for path in files:
        # As resynth names its output: a.mp3 beside a.wav keeps its suffix.
        plain = uses[path.with_suffix("")] == 1 or path.suffix == ".wav"
        named[(path.with_suffix("") if plain else path).relative_to(folder).as_posix()] = path
    return named


def _by_unique_stem(named: dict[str, Path]) -> dict[str, Path]:
    uses = collections.Counter(path.stem for path in named.values())
    return {path.stem: path for path in named.values() if uses[path.stem] == 1}
