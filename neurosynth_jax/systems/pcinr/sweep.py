"""The search over both ω₀ (section 5.5): Bayesian, with Hyperband pruning."""

import copy
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optuna
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import TrialState

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.evaluation import plots
from neurosynth_jax.files import replacing, write_json
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.system import PcinrSystem
from neurosynth_jax.systems.pcinr.table import set_epochs
from neurosynth_jax.training import run_folder
from neurosynth_jax.training.train import check, say_plan, say_preset
from neurosynth_jax.training.trainer import Trainer

RANGES = {"first_omega": (200.0, 10_000.0), "hidden_omega": (10.0, 1000.0)}
_CHECKS = 9  # Hyperband's rungs are after 1, 3 and 9 ninths of a trial.
_RANDOM_TRIALS = 6
_PROBE_POINTS, _PROBE_SOUNDS = 500, 128
_ENDED = (TrialState.COMPLETE, TrialState.PRUNED)

_decode = jax.jit(Decoder.decode, static_argnums=0)


def sweep(config: ConfigDict, workdir: Path, *, trials: int, epochs: int) -> dict[str, float]:
    """Runs trials until the study in `workdir` has finished `trials`. Returns the best ω₀."""
    config = run_folder.resolve(config, workdir)
    check(config)
    check_range("--trials", trials, 1, 10**6)
    check_range("--epochs", epochs, 1, 10**6)
    if config.model.architecture == "tcnn":
        raise UserError("a TCNN has no ω₀ to search: choose another variant")
    if jax.process_count() > 1:
        raise UserError("a sweep's trial runs on one host: start a separate worker on each")
    say_preset("PCINR sweep", config)
    sounds = run_folder.load_data(config, workdir, for_split=False)
    set_epochs(config, epochs, sounds=len(sounds.clips))
    config.unlock().sweep_epochs = epochs  # Trials of different lengths must not share a study.
    say_plan(config, workdir)

    study = _open_study(config, sounds, workdir)
    while len(study.get_trials(deepcopy=False, states=_ENDED)) < trials:
        trial = study.ask()
        # Seeded by trial, so that neither a second worker nor a resumed one repeats the first.
        seed = (config.seed + trial.number) % 2**32
        study.sampler = optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=seed)
        try:
            outcome = _try(trial, config, sounds)
        except BaseException:
            study.tell(trial, state=TrialState.FAIL)
            raise
        print(f"Trial {trial.number}: {as_overrides(trial.params)} {outcome}", flush=True)
    return _conclude(study, workdir)


def open_storage(workdir: Path) -> optuna.storages.JournalStorage:
    # A journal needs no server and, unlike SQLite, is safe on network folders.
    path = str(workdir / run_folder.STUDY)
    return optuna.storages.JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path)))


def _open_study(config: ConfigDict, sounds: Sounds, workdir: Path) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with run_folder.claim(workdir, "pcinr sweep", config, sounds, wait_seconds=60):
        study = optuna.create_study(
            study_name="omega",
            storage=open_storage(workdir),
            pruner=optuna.pruners.HyperbandPruner(max_resource=_CHECKS, reduction_factor=3),
            load_if_exists=True,
        )
        if ended := study.get_trials(deepcopy=False, states=_ENDED):
            print(f"Resuming a study of {len(ended)} trials")
        elif all(low <= config.model[name] <= high for name, (low, high) in RANGES.items()):
            pair = {name: config.model[name] for name in RANGES}
            failed = study.get_trials(deepcopy=False, states=[TrialState.FAIL])
            study.enqueue_trial(pair, skip_if_exists=not failed)
    return study


def _try(trial: optuna.Trial, config: ConfigDict, sounds: Sounds) -> str:
    """Trains with the trial's ω₀, tells the study how it went, and describes that."""
    config = copy.deepcopy(config)
    for name, (low, high) in RANGES.items():
        config.model[name] = trial.suggest_float(name, low, high, log=True)
    system, total = PcinrSystem(config, sounds), config.train.steps
    checks = {math.ceil(total * check / _CHECKS): check for check in range(1, _CHECKS + 1)}
    for step, state, metrics in Trainer(system).steps():
        jax.block_until_ready(metrics)
        if step in checks:
            error = _probe_mse(system, state)
            trial.report(error, checks[step])
            if not math.isfinite(error) or (step < total and trial.should_prune()):
                trial.study.tell(trial, state=TrialState.PRUNED)
                return f"pruned at step {step} with MSE {error:.3g}"
    trial.study.tell(trial, error)
    return f"MSE {error:.3g}"


def _probe_mse(system: PcinrSystem, state: Any) -> float:
    """The waveform's error at the same random points of the same training sounds in every trial."""
    weights = system.instrument(Trainer(system).kept(state)).weights
    indices = np.random.default_rng(0).permutation(system.settings.window)[:_PROBE_POINTS]
    latents = weights["latents"][:_PROBE_SOUNDS]
    audio = _decode(system.decoder, weights["network"], latents, indices.astype(np.float32))
    target = system.sounds.audio.take(range(len(latents)))[:, indices]
    return float(np.mean((system.gain * np.asarray(audio) - target) ** 2))


def _conclude(study: optuna.Study, workdir: Path) -> dict[str, float]:
    trials = study.get_trials(states=_ENDED)
    if not any(trial.state == TrialState.COMPLETE for trial in trials):
        raise UserError("no trial reached its end: raise --trials, or lower the learning rate")
    best = study.best_trial
    write_json(workdir / "best.json", {**best.params, "mse": best.value, "trials": len(trials)})
    with replacing(workdir / "sweep.png") as draft:
        draft.write_bytes(_plot(trials, best))
    print(f"Best of {len(trials)} trials, MSE {best.value:.3g} (see {workdir / 'sweep.png'}):")
    print(as_overrides(best.params))
    return best.params


def as_overrides(omegas: dict[str, float]) -> str:
    return " ".join(f"--config.model.{name}={omegas[name]:.0f}" for name in RANGES)


def _plot(trials: list[optuna.trial.FrozenTrial], best: optuna.trial.FrozenTrial) -> bytes:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    plane, curves = figure.subplots(1, 2)
    finite = [t for t in trials if np.isfinite(list(t.intermediate_values.values())).all()]
    last = np.array([t.intermediate_values[t.last_step or 0] for t in finite])
    colours = ScalarMappable(LogNorm(0.99 * last.min(), 1.01 * last.max()), "viridis")
    for trial, colour in zip(finite, colours.to_rgba(last), strict=True):
        marker = "o" if trial.state == TrialState.COMPLETE else "x"
        plane.scatter(*(trial.params[name] for name in RANGES), color=colour, marker=marker)
        checks, errors = np.array(list(trial.intermediate_values.items())).T
        curves.plot(
            checks / _CHECKS, errors, color=colour, marker=marker, markevery=[-1], linewidth=1
        )
    plane.scatter(*(best.params[name] for name in RANGES), s=200, facecolors="none", edgecolors="r")
    plane.set(xscale="log", yscale="log", xlabel="first ω₀", ylabel="hidden ω₀")
    plane.set_title("Trials (× pruned, ring best)", fontsize=9, loc="left")
    curves.set(yscale="log", xlabel="share of a trial", ylabel="MSE")
    figure.colorbar(colours, ax=plane, label="last MSE")
    return plots.to_png(figure)
