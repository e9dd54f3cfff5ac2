"""A search over some keys of any config: Bayesian, with Hyperband pruning."""

import dataclasses
import functools
import itertools
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optuna
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import TrialState

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, check_range, unknown
from neurosynth_jax.evaluation import plots
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.files import write_bytes, write_json
from neurosynth_jax.metrics import suite
from neurosynth_jax.training import configs, precision, run_folder
from neurosynth_jax.training.rows import Row, set_epochs, split
from neurosynth_jax.training.study import scores_of
from neurosynth_jax.training.train import check, say_plan, say_preset, system_of
from neurosynth_jax.training.trainer import Trainer

_RUNGS, _RANDOM_TRIALS, _MOST_SCORED = (1, 3, 9), 6, 128  # A rung is so many ninths of a trial.
_ENDED = (TrialState.COMPLETE, TrialState.PRUNED)


@dataclasses.dataclass(frozen=True)
class Search:
    ranges: Mapping[str, tuple[float, float]]  # By dotted key. One above 0 is on a log scale.
    score: str  # As a study's table.csv names it.
    maximize: bool = False

    @functools.cached_property
    def keys(self) -> dict[str, str]:
        """By the name that a trial has for each, which is its last word if that is its own."""
        words = [key.rpartition(".")[2] for key in self.ranges]
        return {x if words.count(x) == 1 else k: k for x, k in zip(words, self.ranges, strict=True)}

    def changes(self, params: Mapping[str, float]) -> list[str]:
        return [f"{key}={params[name]:.7g}" for name, key in self.keys.items()]


def read_ranges(text: str) -> dict[str, tuple[float, float]]:
    """From `KEY=LOW:HIGH`, with commas between."""
    ranges = {}
    for part in split(text) or [""]:
        key, _, span = part.partition("=")
        try:
            low, high = map(float, span.split(":"))
        except ValueError:
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise UserError(f"--keys has {part!r}: give KEY=LOW:HIGH, such as model.width=8:64")
        ranges[key] = low, high
    return ranges


def sweep(
    config: ConfigDict, workdir: Path, search: Search, *, trials: int, epochs: int | None = None
) -> dict[str, float]:
    """Runs trials until `workdir` has so many. Returns the best values."""
    config = run_folder.resolve(config, workdir)
    check_range("--trials", trials, 1, 10**6)
    check_range("--epochs", 1 if epochs is None else epochs, 1, 10**6)
    for key in search.ranges:
        if key not in (known := configs.flatten(config)):
            raise unknown("config key", key, known)
        if type(known[key]) not in (int, float) or key.startswith("data."):
            raise UserError(f"a sweep cannot search {key}: make its values the rows of a study")
    for ends in zip(*search.ranges.values(), strict=True):
        check(Row.of("", config, search.changes(dict(zip(search.keys, ends, strict=True)))).config)
    if jax.process_count() > 1:
        raise UserError("a sweep's trial runs on one host: start a separate worker on each")
    kind = system_of(config)
    say_preset(f"{kind.title or kind.name} sweep", config)
    sounds = run_folder.load_data(config, workdir, **kind.reading)
    if epochs:
        set_epochs(config, epochs, sounds=len(sounds.clips))
    # Trials of another length or aim must not share the folder.
    config.unlock().update(sweep_epochs=epochs or 0, sweep=f"{search}, {config.train.steps} steps")
    say_plan(config, workdir)

    study = _open_study(config, sounds, workdir, search)
    while len(study.get_trials(deepcopy=False, states=_ENDED)) < trials:
        trial = study.ask()
        # Seeded by trial, so that neither a second worker nor a resumed one repeats the first.
        seed = (config.seed + trial.number) % 2**32
        study.sampler = optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=seed)
        try:
            with tempfile.TemporaryDirectory() as scratch, precision.products_in("float32"):
                outcome = _try(trial, search, config, sounds, Path(scratch))
        except BaseException:
            study.tell(trial, state=TrialState.FAIL)
            raise
        print(f"Trial {trial.number}: {' '.join(search.changes(trial.params))}, {outcome}")
    return _conclude(study, search, workdir)


def open_storage(workdir: Path) -> optuna.storages.JournalStorage:
    # A journal needs no server and, unlike SQLite, is safe on network folders.
    path = str(workdir / run_folder.STUDY)
    return optuna.storages.JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path)))


def _open_study(config: ConfigDict, sounds: Sounds, workdir: Path, search: Search) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with run_folder.claim(workdir, f"{config.system} sweep", config, sounds, wait_seconds=60):
        storage = open_storage(workdir)
        study = optuna.create_study(
            study_name=next(iter(optuna.get_all_study_names(storage)), "sweep"),
            storage=storage,
            direction="maximize" if search.maximize else "minimize",
            pruner=optuna.pruners.HyperbandPruner(max_resource=_RUNGS[-1], reduction_factor=3),
            load_if_exists=True,
        )
        if ended := study.get_trials(deepcopy=False, states=_ENDED):
            print(f"Resuming a study of {len(ended)} trials")
        elif all(low <= config[key] <= high for key, (low, high) in search.ranges.items()):
            own = {name: config[key] for name, key in search.keys.items()}
            failed = study.get_trials(deepcopy=False, states=[TrialState.FAIL])
            study.enqueue_trial(own, skip_if_exists=not failed)
    return study


def _try(
    trial: optuna.Trial, search: Search, config: ConfigDict, sounds: Sounds, scratch: Path
) -> str:
    """Trains with the trial's values, tells the study how it went, and describes that."""
    values = {}
    for name, key in search.keys.items():
        kind, ends = type(config[key]), search.ranges[key]
        suggest: Any = trial.suggest_int if kind is int else trial.suggest_float
        values[key] = suggest(name, *map(kind, ends), log=ends[0] > 0)
    quiet = {"unseen_notes": 0} if "unseen_notes" in config else {}
    config = Row.of("", config, values | quiet).config
    trainer = Trainer(system_of(config)(config, sounds))
    trainer.system.prepare(scratch)
    total = sum(stage.steps for stage in trainer.stages())
    rungs = {math.ceil(total * rung / _RUNGS[-1]): rung for rung in _RUNGS}
    for step, state, metrics in trainer.steps():
        if step in rungs:
            value = math.nan
            if all(np.isfinite(x).all() for x in metrics.values()):
                evaluation = trainer.system.evaluate(trainer.kept(state), scratch)
                value = _score(evaluation, search.score, sounds.sample_rate)
            trial.report(value, rungs[step])
            if not math.isfinite(value) or (step < total and trial.should_prune()):
                trial.study.tell(trial, state=TrialState.PRUNED)
                return f"pruned at step {step} with {search.score} {value:.3g}"
    trial.study.tell(trial, value)
    return f"{search.score} {value:.3g}"


def _score(evaluation: Evaluation, name: str, sample_rate: int) -> float:
    """One of the scores that a study would have, without the work of the others."""
    scores = scores_of({"metrics": {}, **evaluation.more})
    if name not in scores:
        score = evaluation.score
        if name in suite.METRICS and not (score and isinstance(evaluation.columns, Mapping)):
            score = functools.partial(suite.compare, sample_rate=sample_rate, names=[name])
        pairs = itertools.islice(evaluation.pairs, _MOST_SCORED)
        each = [score(x.original, x.reconstruction) for x in pairs] if score else []
        scores |= suite.summarize(each) if each else {}
    if name not in scores:
        raise unknown("score", name, [*evaluation.columns, *scores])
    return math.nan if (value := scores[name]) is None else value


def _conclude(study: optuna.Study, search: Search, workdir: Path) -> dict[str, float]:
    trials = study.get_trials(states=_ENDED)
    if not any(trial.state == TrialState.COMPLETE for trial in trials):
        raise UserError("no trial reached its end: raise --trials, or lower the learning rate")
    best, changes = study.best_trial, search.changes(study.best_params)
    write_json(
        workdir / "best.json", {**best.params, search.score: best.value, "trials": len(trials)}
    )
    write_bytes(workdir / "sweep.png", _plot(trials, search))
    print(
        f"Best of {len(trials)} trials: {search.score} {best.value:.3g} (see {workdir}/sweep.png)"
    )
    print(f"To confirm it over seeds, give experiments.study --rows=base,{'+'.join(changes)}")
    print(*(f"--config.{change}" for change in changes))
    return best.params


def _plot(trials: list[optuna.trial.FrozenTrial], search: Search) -> bytes:
    """The last score over each key, and over time. A cross marks a trial that was pruned."""
    figure = Figure(figsize=(3.3 * (len(search.keys) + 1), 3.3), layout="constrained")
    *panels, curves = figure.subplots(1, len(search.keys) + 1, sharey=True)
    lowest = math.inf
    for trial in trials:
        rungs, values = np.transpose([*trial.intermediate_values.items()])
        complete, lowest = trial.state == TrialState.COMPLETE, min(lowest, *values)
        style = {"color": plots.ACCENT if complete else plots.INK, "marker": "xo"[complete]}
        curves.plot(rungs / _RUNGS[-1], values, markevery=[-1], linewidth=0.7, **style)
        for axes, name in zip(panels, search.keys, strict=True):
            axes.plot(trial.params[name], values[-1], **style)
    for axes, (key, (low, _)) in zip(panels, search.ranges.items(), strict=True):
        axes.set(xlabel=key, xscale="log" if low > 0 else "linear")
    panels[0].set(ylabel=search.score, yscale="log" if lowest > 0 else "linear")
    curves.set(xlabel="share of a trial")
    return plots.to_png(figure)
