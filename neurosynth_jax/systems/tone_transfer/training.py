"""A Tone Transfer run, from a config to a full run folder."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import USE_FULL_BAND
from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import write_results
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.systems.tone_transfer import measures
from neurosynth_jax.systems.tone_transfer.run import Run, check_config
from neurosynth_jax.systems.tone_transfer.update import State
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run

_ENOUGH_SECONDS = 30


def train(config: ConfigDict, workdir: Path | str) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json."""
    config = run_folder.resolve(config, workdir := Path(workdir))
    check_config(config)
    banner.say_preset("Tone Transfer", config)
    sounds = run_folder.load_data(
        config, workdir, for_split=True, soundfont="phrases", full_band=USE_FULL_BAND
    )
    run = hosts.on_each(lambda: Run(config, sounds))
    print(f"  {_describe_notes(run)}")
    if run.frames.note_seconds < _ENOUGH_SECONDS and config.preset != "test":
        warn(f"{run.frames.note_seconds:.0f} s of notes is little: a few minutes sound far better")
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    with run_folder.claim(workdir, "tone_transfer", config, run.recordings):
        state, step = train_run(
            run, run.trainer.initial_state(config.seed), workdir, why_to_stop=run.why_to_stop
        )
        results = hosts.on_leader(lambda: _report(run, state, step, workdir))
    ours, fixed = results["metrics"], results["baselines"]["fixed spectrum"]
    banner.say_results(
        f"On held-out audio: spectral loss {ours['spectral_loss']:.2f}, "
        f"against {fixed['spectral_loss']:.2f} for a fixed spectrum",
        workdir,
    )
    return results


def _describe_notes(run: Run) -> str:
    pitch, level = Range(*run.ranges["pitch"]), Range(*run.ranges["loudness"])
    return (
        f"{run.frames.note_seconds:.0f} s of notes, at MIDI {pitch.low:.0f} to {pitch.high:.0f} "
        f"and {level.low:.0f} to {level.high:.0f} dBFS"
    )


def _held_out_pairs(run: Run, instrument: Instrument) -> Iterator[Pair]:
    mean = measures.mean_spectrum(run.frames, run.notes)
    for index, places in enumerate(run.held_out):
        controls = run.controls(places)
        yield Pair(
            f"held_out_{index:02}",
            run.frames.audio(places).reshape(-1),
            instrument.render(controls),
            measures.baselines(run.settings, mean, controls["pitch"], controls["loudness"]),
        )


def _report(run: Run, state: State, step: int, workdir: Path) -> dict[str, Any]:
    config, instrument = run.config, run.instrument(state, step)
    facts = {
        "Data": f"{Path(config.data.source).name or 'built-in phrases'}: {_describe_notes(run)}",
        "Scored on": "audio held out of training, which also chose the step; without the room",
    }
    return write_results(
        workdir,
        instrument,
        _held_out_pairs(run, instrument),
        count=len(run.held_out),
        title=f"Tone Transfer: {banner.words(config)}",
        facts=facts,
        step=step,
        score=functools.partial(measures.score, sample_rate=instrument.sample_rate),
        columns=measures.TITLES,
    )
