"""A run of the Sound Model Factory, from a config to a full run folder."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.evaluation.tuning import fetch_judge
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.systems.sound_model import corners, reporting
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.pad import Pad
from neurosynth_jax.systems.sound_model.run import AFTER_THE_GAN, Run, check_config
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run


def train(config: ConfigDict, workdir: Path | str) -> dict[str, Any]:
    """Runs or resumes every stage, fills the run folder, and returns the contents of results.json.

    The GAN lives in the run folder, and each choice of corners in a folder under its `pads`.
    """
    config = run_folder.resolve(config, workdir := Path(workdir))
    choices = check_config(config)
    banner.say_preset("Sound Model Factory", config)
    config.judge.kind = hosts.on_leader(lambda: fetch_judge(config))
    sounds = run_folder.load_data(config, workdir, for_split=True)
    run = hosts.on_each(lambda: Run(config, sounds))
    if run.pitched:
        print("  x is the timbre, and y the pitch from {} to {}".format(*run.settings.pitches))
    else:
        print("  x and y are both timbre; y is the pitch only if every name gives one")
    corners.check_count(choices, pitched=run.pitched)
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    print(f"Before those steps of the GRU come {sum(config.gan_training.steps):,} of the GAN")
    with run_folder.claim(workdir, "sound_model", config, run.recordings, free=AFTER_THE_GAN):
        hosts.on_leader(lambda: _check_model_is_kept(workdir))
        pad, folder = choose_pad(run, choices, workdir)
        nodes = np.array(hosts.on_leader(lambda: pad.smooth(folder).tolist()))
        instruments = {"the mesh": _train_gru(run, pad, nodes, folder, also_in=[workdir])}
        if config.endpoint_baseline:
            ends = dataclasses.replace(pad, plan=dataclasses.replace(pad.plan, size=2))
            instruments["the endpoints"] = _train_gru(
                run, ends, ends.even_mesh, folder / "endpoints"
            )
        results = hosts.on_leader(
            lambda: reporting.write(run, pad, nodes, instruments, workdir=workdir, folder=folder)
        )
    distance = results["metrics"]["spectrum_db"]
    banner.say_results(f"The GRU's spectra lie {distance:.1f} dB from the GAN's", workdir)
    return results


def _check_model_is_kept(workdir: Path) -> None:
    """The run's model file is a copy of a pad's, and may be replaced only while that is there."""
    step = run_folder.model_step(workdir)
    if step > max(map(run_folder.model_step, workdir.glob("pads/*")), default=0):
        raise UserError(
            f"{workdir} holds a model of step {step} whose folder under pads is gone: move the "
            "model away, or choose another --workdir"
        )


def _train_gru(
    run: Run, pad: Pad, nodes: np.ndarray, folder: Path, also_in: Sequence[Path] = ()
) -> Instrument:
    hosts.on_leader(lambda: run_folder.check_steps(folder, run.config.train.steps))
    gru_run = run.gru_run(pad, nodes)
    state, step = train_run(gru_run, gru_run.initial_state(), folder, also_in=also_in)
    return gru_run.instrument(state, step)


def choose_pad(run: Run, choices: list[corners.Choice], workdir: Path) -> tuple[Pad, Path]:
    """Trains the GAN if need be, and offers its candidates. Returns the pad and its folder."""
    config, generator = run.config, run.train_gan(workdir)
    anchored = config.gan_training.anchor_weight > 0
    offered = corners.Candidates(
        generator, run.spectrograms, count=config.candidates, anchored=anchored
    )
    page = workdir / "candidates.html"
    hosts.on_leader(lambda: reporting.write_candidates(page, run, generator, offered))
    choices = choices or [*offered.far_apart(2 if run.pitched else 4)]
    folder = workdir / "pads" / run.pad_name(choices)
    hosts.on_leader(lambda: folder.mkdir(parents=True, exist_ok=True))
    named = listed(str(x) if isinstance(x, int) else "a recording" for x in choices)
    print(f"Corners: {named}, in {folder}. For others, listen to {page} and add --config.corners=")
    return Pad(generator, offered.corners(choices), Smoothing(**config.mesh)), folder
