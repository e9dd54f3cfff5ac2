"""A Harmonic PCINR run, from a config to a full run folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import USE_FULL_BAND
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import write_results
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.harmonic import inversion
from neurosynth_jax.systems.harmonic.run import Run, check_config, count_flops
from neurosynth_jax.systems.harmonic.update import State
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run

_SHOWN = ("lsd_db", "snr_db", "multi_stft_mse")
_LEAST_SCORED = 8


def train(config: ConfigDict, workdir: Path | str) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json."""
    config = run_folder.resolve(config, workdir := Path(workdir))
    check_config(config)
    banner.say_preset("Harmonic PCINR", config)
    sounds = run_folder.load_data(config, workdir, full_band=USE_FULL_BAND)
    banner.say_plan(config, flops=count_flops(config, sounds), workdir=workdir)
    with run_folder.claim(workdir, "harmonic", config, sounds):
        run = hosts.on_each(lambda: Run(config, sounds))
        state, step = train_run(run, run.trainer.initial_state(config.seed), workdir)
        results = hosts.on_leader(lambda: _report(run, state, step, workdir))
    summary = "LSD {lsd_db:.1f} dB" + (", median SNR {snr_db:.1f} dB" if config.inverted else "")
    banner.say_results(summary.format(**results["metrics"]), workdir)
    return results


def _pairs(run: Run, state: State, instrument: Instrument, count: int) -> Iterator[Pair]:
    seconds = run.config.data.seconds
    for row, clip in enumerate(run.sounds.clips[:count]):
        original, note = run.sounds.audio.take([row])[0], run.analyze(row)
        audio = instrument.render(run.learned_controls(state, row, note), seconds=seconds)
        baselines = {"silence": np.zeros_like(original)}
        if run.config.inverted:
            baselines["the learned latent alone"] = audio
            controls = inversion.invert(run.settings, instrument.weights, note)
            audio = instrument.render(controls, seconds=seconds)
        yield Pair(clip.name, original, audio, baselines)


def _report(run: Run, state: State, step: int, workdir: Path) -> dict[str, Any]:
    config, sounds, rate = run.config, run.sounds, run.settings.sample_rate
    instrument = run.instrument(state, step)
    count = min(config.inverted or _LEAST_SCORED, len(sounds.clips))
    source = Path(config.data.source).name or "the built-in notes"
    how = "inverted from their audio" if config.inverted else "from their latents, without phase"
    facts = {
        "Data": f"{len(sounds.clips)} notes of {len(run.names)} instruments from {source}",
        "Scored on": f"{count} training notes, {how}",
    }
    return write_results(
        workdir,
        instrument,
        _pairs(run, state, instrument, count),
        count=count,
        title=f"Harmonic PCINR: {banner.words(config)}",
        facts=facts,
        step=step,
        score=lambda a, b: suite.compare(a, b, sample_rate=rate, names=_SHOWN),
        columns={name: suite.METRICS[name].title for name in _SHOWN},
    )
