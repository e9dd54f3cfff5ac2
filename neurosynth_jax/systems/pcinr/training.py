"""A PCINR run, from a config to a full run folder."""

import functools
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.compilation import ONCE, jit_with
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation.results import write_results
from neurosynth_jax.systems.pcinr import measures, unseen
from neurosynth_jax.systems.pcinr.run import MOST_SCORED, Run, check_config, reconstruct
from neurosynth_jax.systems.pcinr.update import State, Trainer
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run


def train(
    config: ConfigDict,
    workdir: Path | str,
    sounds: Sounds | None = None,
    *,
    invert_unseen: bool = False,
) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json.

    `sounds` spares reading again what `config.data` names. `invert_unseen` adds held-out notes to
    the results, inverted by this network and by the shipped `sounds`.
    """
    config = run_folder.resolve(config, workdir := Path(workdir))
    check_config(config)
    banner.say_preset("PCINR", config)
    run = Run(config, sounds or run_folder.load_data(config, workdir))
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    with run_folder.claim(workdir, "pcinr", config, run.sounds):
        held_out = unseen.begin(run.sounds) if invert_unseen and hosts.is_leader() else None
        start = jit_with(ONCE, Trainer.initial_state, 0)(run.trainer, config.seed)
        state, step = train_run(run, start, workdir)
        results = hosts.on_leader(lambda: _report(run, state, step, workdir, held_out))
    summary = "Median SNR {snr_db:.1f} dB, LSD {lsd_db:.1f} dB".format(**results["metrics"])
    if invert_unseen:
        summary += f"\n{unseen.summary(results['unseen'])}"
    banner.say_results(summary, workdir)
    if results["metrics"]["mse"] > 0.9 * results["baselines"]["silence"]["mse"]:
        omega = (
            f"ω₀ (model.first_omega={config.model.first_omega:g}, "
            f"model.hidden_omega={config.model.hidden_omega:g}), or else "
        )
        warn(
            "the error stayed at the signal's variance, so the output is silence or noise. The "
            f"likely cause is {omega if run.trainer.model.continuous else ''}too few steps"
        )
    return results


def _report(
    run: Run, state: State, step: int, workdir: Path, held_out: unseen.Notes | None
) -> dict[str, Any]:
    config, sounds, instrument = run.config, run.sounds, run.instrument(state, step)
    source = Path(config.data.source).name or "the built-in notes"
    facts = {
        "Data": f"{len(sounds.clips)} sounds of {config.data.seconds:g} s from {source}",
        "Scored on": "the training sounds, as in the paper",
    }
    more, sections = {}, {}
    if held_out:
        more["unseen"], html = unseen.compare(instrument, held_out, workdir)
        sections["Inverting unseen notes"] = html
    return write_results(
        workdir,
        instrument,
        reconstruct(instrument, sounds),
        count=min(len(sounds.clips), MOST_SCORED),
        title=f"PCINR: {banner.words(config)}",
        facts=facts,
        step=step,
        score=functools.partial(
            measures.score, sample_rate=sounds.sample_rate, with_cdpam=config.preset != "test"
        ),
        columns=measures.TITLES,
        more=more,
        sections=sections,
    )
