"""From a config to a full run folder, for any `System`."""

import importlib
import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import AudioWarning, UserError, unknown
from neurosynth_jax.evaluation import results as reporting
from neurosynth_jax.evaluation.tuning import fetch_judge
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument.model_file import FILE_NAME, SYSTEMS
from neurosynth_jax.training import (
    buckets,
    checks,
    configs,
    devices,
    digests,
    fine_tuning,
    hosts,
    journal,
    precision,
    run_folder,
)
from neurosynth_jax.training.system import State, System
from neurosynth_jax.training.trainer import Trainer

UNTRAINED = "untrained"


def train(
    config: ConfigDict | Mapping[str, Any],
    workdir: PathLike,
    *,
    init: PathLike | None = None,
    assume_same: bool = False,
    sounds: Sounds | None = None,
    untrained: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Trains or resumes the config's `system`, fills the run folder, and returns its results.

    Args:
        config: From `load_config`, or nested dicts.
        workdir: The run folder, which may be a bucket.
        init: A model to start from, as `load` takes it.
        assume_same: Resumes although the code of your own parts or system has changed.
        sounds: Spares reading again what `config.data` names.
        untrained: Also reports on the initial weights, in a folder of that name within the run's.
        options: For the system's constructor, such as Fader-RAVE's `descriptors`.
    """
    if not isinstance(config, ConfigDict | Mapping):
        raise UserError(f"config is {config!r:.40}: give load_config(FILE), or nested dicts")
    config, source = configs.copy_of(config), None
    configs.complete(config)
    if init is not None:
        config, source = fine_tuning.Source.open(init).configure(config)
    configs.add_missing(config, {"init": ""})
    if source:
        configs.override(config, {"init": source.identity})
    kind = system_of(config)
    exact = precision.products_in("float32")  # For all but the steps.
    with buckets.local_folder(workdir, run_folder.ENTRIES) as folder, exact:
        config = run_folder.resolve(config, folder)
        check(config, **options)
        configs.set_defaults(config, {"train.precision": precision.choose(config, kind)})
        say_preset(kind.title or kind.name, config)
        if "judge" in config:  # What the report needs is fetched before the first step.
            is_chosen = bool(configs.chosen_keys(config) & {"judge.kind", "judge.weights"})
            config.judge.kind = hosts.on_leader(lambda: fetch_judge(config.judge, is_chosen))
        data = sounds or run_folder.load_data(config, folder, **kind.reading)
        run, free = (folder, kind.name, config, data), kind.free_sections
        hosts.on_leader(lambda: run_folder.check_same_run(*run, free=free))
        say_plan(config, workdir)
        trainer = Trainer(hosts.on_each(lambda: kind(config, data, **options)), source)
        code = code_digests(kind, config, options)
        with run_folder.claim(*run, free=free, code=code, assume_same=assume_same):
            state = trainer.run(trainer.system.prepare(folder), also_in=[folder])
            if untrained:
                hosts.on_leader(lambda: _report_untrained(trainer, folder / UNTRAINED))
            results, summary = hosts.on_leader(lambda: _report(trainer, state, folder))
    print(f"{summary}\nLook and listen: {str(workdir).rstrip('/')}/report.html".lstrip())
    return results


def system_of(config: ConfigDict) -> type[System]:
    systems = importlib.import_module("neurosynth_jax.systems")
    if kind := systems.find_system(config.system):
        return kind
    error = unknown("system", config.system, SYSTEMS)
    raise UserError(f"{error}, or first pass your System to neurosynth_jax.register")


def check(config: ConfigDict, **options: Any) -> None:
    """Refuses a bad config before any data is read."""
    kind = system_of(config)
    checks.check_config(config, kind.ranges)
    try:
        inspect.signature(kind).bind(config, None, **options)
    except TypeError as error:
        raise UserError(f"the system {kind.name} {error}: leave it out") from None
    named = inspect.signature(kind.check).parameters
    kind.check(config, **{name: x for name, x in options.items() if name in named})


def code_digests(kind: type, config: ConfigDict, options: Mapping[str, Any]) -> dict[str, str]:
    """Of the user's own code, which the config does not show."""
    own = parts.outside_parts(configs.flatten(config).values())
    own |= {} if config.system in SYSTEMS else {kind.__name__: kind}
    for option in options.values():
        own |= option if isinstance(option, Mapping) else {}
    return {f"the code of {name}": digests.of_code(x) for name, x in own.items()}


def _words(config: ConfigDict) -> str:
    return ", ".join([config.preset, *config.variants])


def say_preset(title: str, config: ConfigDict) -> None:
    has_paper = config.preset in configs.PRESETS and config.preset != "paper"
    hint = " (end --config in :paper for the paper's run)" if has_paper else ""
    print(f"{title}, preset {_words(config)}{hint}")


def say_plan(config: ConfigDict, workdir: PathLike) -> None:
    print(f"Devices: {devices.describe_devices(config.train.batch_size)}")
    print(f"Precision: {precision.choose(config, system_of(config))}")
    print(f"Steps: {config.train.steps:,}. The first few are timed, to give the expected time")
    print(f"Run folder: {workdir}", flush=True)


def _report_untrained(trainer: Trainer, folder: Path) -> None:
    state = Trainer(trainer.system).initial_state()
    folder.mkdir(exist_ok=True)
    if instrument := trainer.instrument(state):
        instrument.save(folder / FILE_NAME)
    with warnings.catch_warnings(action="ignore", category=AudioWarning):  # It is meant to be poor.
        _report(trainer, state, folder)


def _report(trainer: Trainer, state: State, workdir: Path) -> tuple[dict[str, Any], str]:
    system, kept, step = trainer.system, trainer.kept(state), int(state["step"])
    config, instrument = system.config, trainer.instrument(state)
    evaluation = system.evaluate(kept, workdir)
    size = f"{instrument.parameter_count:,} parameters, " if instrument else ""
    size += f"{step:,} steps" if kept["step"] == step else f"step {kept['step']:,} of {step:,}"
    source = Path(config.data.source).name or "the built-in SoundFont"
    facts = {
        "Network": size,
        "Data": f"{len(system.sounds.clips)} sounds from {source}",
        **evaluation.facts,
        "Credit": instrument.about["credit"] if instrument else system.sounds.credit,
    }
    results = reporting.write_results(
        workdir,
        evaluation,
        title=f"{system.title or system.name}: {_words(config)}",
        facts=facts,
        step=step,
        rows=journal.read_rows(workdir),
        sample_rate=system.sounds.sample_rate,
    )
    return results, evaluation.summarize(results)
