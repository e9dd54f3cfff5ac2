"""A framed PCINR run, from a config to a full run folder."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import write_results
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.framed import baselines
from neurosynth_jax.systems.framed.run import Run, check_config, resynthesize
from neurosynth_jax.systems.framed.update import State
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run

_MOST_SCORED = 64
_METRICS = ("snr_db", "lsd_db")


def train(config: ConfigDict, workdir: Path | str) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json."""
    config = run_folder.resolve(config, workdir := Path(workdir))
    trainer = check_config(config)
    banner.say_preset("PCINR", config)
    run = Run(config, run_folder.load_data(config, workdir, for_split=True), trainer)
    print(f"  {len(run.held_out)} of them are held out (--config.split.validation=0 holds none)")
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    with run_folder.claim(workdir, "framed", config, run.sounds):
        state, step = train_run(run, trainer.initial_state(config.seed), workdir)
        results = hosts.on_leader(lambda: _report(run, state, step, workdir))
    scores = "median SNR {snr_db:.1f} dB, LSD {lsd_db:.1f} dB".format
    summary = (
        f"{'Held-out' if run.held_out else 'Training'} sounds: {scores(**results['metrics'])}\n"
        f"Untrained: {scores(**results['baselines']['untrained'])}"
    )
    banner.say_results(summary, workdir)
    return results


def _report(run: Run, state: State, step: int, workdir: Path) -> dict[str, Any]:
    config, sounds, excerpts = run.config, run.sounds, run.excerpts(_MOST_SCORED)
    trained = run.instrument(state, step)
    untrained = run.instrument(run.trainer.initial_state(config.seed))

    def pairs() -> Iterator[Pair]:
        for name, audio in excerpts.items():
            numbers = round(config.model.numbers_per_second * len(audio) / sounds.sample_rate)
            others = {
                "untrained": resynthesize(untrained, audio),
                "low-pass": baselines.low_pass(audio, max(numbers, 1)),
                "largest MDCT coefficients": baselines.largest_mdct(audio, numbers),
            }
            yield Pair(name, audio, resynthesize(trained, audio), others)

    source = Path(config.data.source).name or "the built-in notes"
    facts = {
        "Data": f"{len(run.trained)} sounds from {source}",
        "Scored on": f"a second of each {'held-out' if run.held_out else 'training'} sound",
        "Code": f"at most {config.model.numbers_per_second:,} numbers a second, of 16 bits",
    }
    return write_results(
        workdir,
        trained,
        pairs(),
        count=len(excerpts),
        title=f"PCINR: {banner.words(config)}",
        facts=facts,
        step=step,
        score=functools.partial(suite.compare, sample_rate=sounds.sample_rate, names=_METRICS),
        columns={name: suite.METRICS[name].title for name in _METRICS},
    )
