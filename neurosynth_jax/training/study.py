"""A study: each row trained over some seeds, and scored beside what needs no training."""

import dataclasses
import hashlib
import importlib
import json
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict

from neurosynth_jax.datasets.crops import split_into_datasets
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.errors import AudioWarning, Diverged, UserError, check_range, listed, warn
from neurosynth_jax.evaluation import comparison, tables
from neurosynth_jax.evaluation.baselines import largest_mdct
from neurosynth_jax.evaluation.results import spaced
from neurosynth_jax.files import PathLike, write_json, write_text
from neurosynth_jax.io.remote import is_remote
from neurosynth_jax.metrics import suite
from neurosynth_jax.metrics.suite import Scores
from neurosynth_jax.training import configs, fine_tuning, hosts, journal, run_folder
from neurosynth_jax.training.rows import BASE, Row, Rows, rows_of, split
from neurosynth_jax.training.train import UNTRAINED, check, code_digests, system_of, train

SEEDS = 3
_SCORES, _PAGE = "scores.json", "report.html"
_HELD_OUT = {"held_out.snr_db": "Held-out SNR (dB)", "held_out.lsd_db": "Held-out LSD (dB)"}
_MOST_HELD_OUT = 8  # Each is an inversion.


@dataclasses.dataclass(frozen=True)
class Run:
    """What a study keeps of a finished run. One that diverged has no scores."""

    folder: Path
    scores: Scores
    baselines: Mapping[str, Scores]
    titles: Mapping[str, str]


def study(
    config: str | ConfigDict | Mapping[str, Any],
    workdir: PathLike,
    *,
    rows: Rows | None = None,
    seeds: int = SEEDS,
    columns: str | Iterable[str] | Mapping[str, str] | None = None,
    held_out: float | None = None,
    assume_same: bool = False,
) -> tables.Table:
    """Trains what is missing, and writes table.md, table.csv, table.tex and report.html.

    The config file's `STUDY` may give `rows`, `columns` and `held_out`.

    Args:
        config: As `train` takes it, or the `FILE[:words]` of `load_config`.
        workdir: It gets a run folder for each row and seed.
        rows: Each is `base`, a variant, `KEY=VALUE`, or several of those joined by `+`. A dict
            names them, and may give each as a dict of overrides. `init=MODEL` fine-tunes.
        seeds: Runs of each row.
        columns: Scores as table.csv names them, or their titles by name; by default the system's.
        held_out: For a system that learns all of its sounds, the share to keep from it; 0.1.
        assume_same: As in `train`.
    """
    config = configs.load_config(config) if isinstance(config, str) else configs.copy_of(config)
    configs.complete(config)
    planned, folder = configs.study_of(config), study_folder(workdir)
    known = planned.get("rows", {})
    chosen = rows_of(config, (known or [BASE]) if rows is None else rows, known)
    held_out = planned.get("held_out", 0.1) if held_out is None else held_out
    runs = run_rows(chosen, folder, seeds=seeds, held_out=held_out, assume_same=assume_same)
    scored = [run for own in runs.values() for run in own if run.scores]
    if not scored:
        raise UserError("every run diverged: lower the learning rate, in another workdir")
    titles = {name: x for run in scored for name, x in run.titles.items()}
    if columns is not None and not isinstance(columns, Mapping):
        titles |= planned.get("columns", {})
        names = split(columns) if isinstance(columns, str) else columns
        columns = {name: titles.get(name, name) for name in names}
    data = Path(config.data.source).name or "built-in"
    caption = f"Mean ± standard deviation over {seeds} seeds." if seeds > 1 else "One seed."
    table = tables.Table(cells_of(runs, data), columns or planned.get("columns", titles), caption)
    write(table, runs, folder, title=f"Study of {config.system}: {config.preset}")
    return table


def study_folder(workdir: PathLike) -> Path:
    if is_remote(workdir):
        raise UserError("a study takes no bucket: give it a folder")
    folder = Path(workdir).expanduser()
    taken = [x for x in (run_folder.RECORD, _PAGE, *tables.FILES) if (folder / x).exists()]
    if taken and not any(folder.glob("*-seed0")):
        raise UserError(f"{folder} holds {listed(taken)} but no study: choose another workdir")
    return folder


def run_rows(
    rows: Sequence[Row],
    workdir: Path,
    *,
    seeds: int,
    held_out: float = 0,
    prefix: str = "",
    sounds: Sounds | None = None,
    assume_same: bool = False,
) -> dict[str, list[Run]]:
    """By row, each seed's run. The first is also scored untrained."""
    check_range("--seeds", seeds, 1, 100)
    check_range("--held_out", held_out, 0, 0.5)
    for row in rows:
        check(_configured(row))
    runs: dict[str, list[Run]] = {row.name: [] for row in rows}
    loaded: dict[str, tuple[Sounds, list[np.ndarray]]] = {}
    for seed in range(seeds):  # So that a study that is cut has as much of every row.
        for row in rows:
            folder, config = workdir / f"{prefix}{row.slug}-seed{seed}", _configured(row)
            if (key := config.data.to_json()) not in loaded:
                loaded = {key: (sounds, []) if sounds else _load(config, folder, held_out)}
            print(f"\nRow {row.name}, seed {seed + 1} of {seeds}")
            given, held = loaded[key]
            options = {"assume_same": assume_same, "untrained": not seed and row is rows[0]}
            runs[row.name].append(_run(row.with_seed(seed), folder, given, held, **options))
    return runs


def _configured(row: Row) -> ConfigDict:
    config = configs.copy_of(row.config)
    return fine_tuning.Source.open(row.init).configure(config)[0] if row.init else config


def _load(config: ConfigDict, folder: Path, share: float) -> tuple[Sounds, list[np.ndarray]]:
    """The sounds that the system gets, and those that the study keeps from it."""
    reading = system_of(config).reading
    if reading.get("for_split", True) or not share:
        return run_folder.load_data(config, folder, **reading), []
    sounds = run_folder.load_data(config, folder / "nowhere", **{**reading, "for_split": True})
    try:
        learned, held = split_into_datasets(sounds, seconds=1, validation=share)
    except UserError:
        raise UserError(
            "the sounds have too few sources to hold any out: add --held_out=0"
        ) from None
    print(f"  {len(held)} are held out")
    kept = dataclasses.replace(
        sounds,
        clips=[sounds.clips[row] for row in learned.rows],
        audio=Storage((sounds.audio[x] for x in learned.rows), most_mb=config.data.memory_mb),
        fingerprint=learned.fingerprint,
        copies={},
    )
    return kept, [sounds.audio[row] for row in spaced(held.rows, _MOST_HELD_OUT)]


def _run(
    row: Row, folder: Path, sounds: Sounds, held: Sequence[np.ndarray], **options: bool
) -> Run:
    config, path = row.config, folder / _SCORES
    if "unseen_notes" in config:  # No table shows them.
        config.unseen_notes = 0
    code = code_digests(system_of(config), config, {})
    made_of = [config.to_json(sort_keys=True), row.init, sounds.fingerprint, code]
    made_of += [options["untrained"], [suite.is_installed(name) for name in suite.METRICS]]
    digest = hashlib.sha256(json.dumps(made_of).encode()).hexdigest()
    stored: Any = hosts.on_leader(lambda: json.loads(path.read_bytes()) if path.exists() else {})
    if stored.pop("digest", "") == digest:
        print(f"Finished already: {folder}")
        return Run(folder, **stored)
    try:
        results = train(config, folder, init=row.init, sounds=sounds, **options)
        found = hosts.on_leader(lambda: _scores(results, folder, held, options["untrained"]))
    except Diverged as error:
        warn(f"the row {row.name} goes without this run, as {error}")
        found = {"scores": {}, "baselines": {}, "titles": {}}
    hosts.on_leader(lambda: write_json(path, found | {"digest": digest}))
    return Run(folder, **found)


def scores_of(results: Mapping[str, Any]) -> Scores:
    """The metrics by name, and the system's other numbers by their dotted path."""
    more = {k: x for k, x in results.items() if k not in ("step", "metrics", "baselines", "sounds")}
    flat = results["metrics"] | traverse_util.flatten_dict(more, sep=".")
    return {name: x for name, x in flat.items() if x is None or isinstance(x, int | float)}


def _scores(
    results: Mapping[str, Any], folder: Path, held: Sequence[np.ndarray], untrained: bool
) -> dict[str, Any]:
    scores, baselines = scores_of(results), dict(results["baselines"])
    if untrained:
        before = json.loads((folder / UNTRAINED / "results.json").read_bytes())
        baselines = {UNTRAINED: scores_of(before)} | baselines
    if held:
        inverted = _invert(folder, held)
        scores |= inverted.pop("model")
        baselines |= inverted
        if untrained:
            baselines[UNTRAINED] |= _invert(folder / UNTRAINED, held)["model"]
    titles = (_HELD_OUT if held else {}) | results["titles"]
    return {"scores": scores, "baselines": baselines, "titles": titles}


def _invert(folder: Path, held: Sequence[np.ndarray]) -> dict[str, Scores]:
    """Sounds through the run's code, and through as many numbers of the MDCT."""
    load: Callable[[Path], Any] = importlib.import_module("neurosynth_jax.systems").load
    instrument, found = load(folder), {}  # type: ignore[var-annotated]
    rate, names = instrument.sample_rate, [name.partition(".")[2] for name in _HELD_OUT]
    with warnings.catch_warnings(action="ignore", category=AudioWarning):  # The scores say it.
        for audio, code in zip(held, instrument.encode_many(held), strict=True):
            estimates = {
                "model": instrument.render(code, seconds=len(audio) / rate),
                "largest MDCT coefficients": largest_mdct(audio, sum(map(np.size, code.values()))),
            }
            for row, estimate in estimates.items():
                scores = suite.compare(audio, estimate, sample_rate=rate, names=names)
                found.setdefault(row, []).append(scores)
    return {
        k: dict(zip(_HELD_OUT, suite.summarize(x).values(), strict=True)) for k, x in found.items()
    }


def cells_of(runs: Mapping[str, Sequence[Run]], data: str) -> tables.Cells:
    """The rows, and under them the baselines of the first run that has each."""
    cells = {(row, data): [run.scores for run in own] for row, own in runs.items()}
    for run in (run for own in runs.values() for run in own):
        for name, scores in run.baselines.items():
            cells.setdefault((f"{name} (baseline)" if name in runs else name, data), [scores])
    return cells


def write(
    table: tables.Table, runs: Mapping[str, Sequence[Run]], workdir: Path, *, title: str
) -> None:
    def write_all() -> None:
        for name, text in table.files().items():
            write_text(workdir / name, text)
        curves = {row: [journal.read_rows(x.folder) for x in own] for row, own in runs.items()}
        folders = {row: own[0].folder for row, own in runs.items()}
        write_text(workdir / _PAGE, comparison.render(title, table, curves, folders))

    hosts.on_leader(write_all)
    print(f"\n{table}\nAlso as table.csv and table.tex. Look and listen: {workdir / _PAGE}")
