"""A Fader-RAVE run, from a config to a full run folder."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation import report
from neurosynth_jax.evaluation.results import noise_baseline, spaced, write_results
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.fader_rave import measures
from neurosynth_jax.systems.fader_rave.attributes import Descriptor
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.run import Run, check_config
from neurosynth_jax.systems.fader_rave.update import State
from neurosynth_jax.training import banner, hosts, run_folder
from neurosynth_jax.training.run import train_run

__all__ = ["train"]

_MOST_SCORED = 32
_MOST_EDITED = 8
_MOST_SWAPPED = 4
_CONTROL_TITLES = {
    "spearman": "Spearman",
    "spearman_unchanged": "… with the knobs unchanged",
    "l1": "L1",
    "l1_unchanged": "… with the knobs unchanged",
}


def train(
    config: ConfigDict, workdir: Path | str, *, descriptors: Mapping[str, Descriptor] | None = None
) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json.

    `descriptors` gives a function for each name in `config.model.attributes` that is not built
    in. It maps frames [n, window] and the sample rate to [n] values, in JAX or in NumPy.
    """
    config = run_folder.resolve(config, workdir := Path(workdir))
    meter = check_config(config, descriptors or {})
    banner.say_preset("Fader-RAVE", config)
    sounds = run_folder.load_data(config, workdir, for_split=True, soundfont="hits")
    run = hosts.on_each(lambda: Run(config, sounds, meter))
    print(f"  {run.split.describe()}")
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    first, second = (stage.steps for stage in run.stages())
    print(
        f"Stages: {first:,} steps for the representation (--config.train.representation_steps), "
        f"then {second:,} adversarial ones"
    )
    if second > 2 * first:
        warn("the encoder stops learning early: raise train.representation_steps with train.steps")
    with run_folder.claim(workdir, "fader_rave", config, run.recordings):
        state, step = train_run(run, run.trainer.initial_state(config.seed), workdir)
        results = hosts.on_leader(lambda: _report(run, state, step, workdir))
    summary = f"Multi-scale STFT distance {results['metrics']['multi_stft']:.2f}"
    if (follows := results["control"].get("any 1", {}).get("spearman")) is not None:
        summary += f"; a swapped attribute follows with Spearman {follows:.2f}"
    banner.say_results(summary, workdir)
    return results


def _pairs(instrument: FaderRaveInstrument, pieces: Sequence[Piece]) -> Iterator[report.Pair]:
    for name, _, audio in pieces:
        controls, seconds = instrument.encode(audio), len(audio) / instrument.sample_rate
        from_prior = instrument.render(controls | {"timbre": 0}, seconds=seconds)
        baselines = {"timbre from the prior": from_prior} | noise_baseline(audio)
        yield report.Pair(name, audio, instrument.render(controls, seconds=seconds), baselines)


def _control(instrument: FaderRaveInstrument, draw: Callable[..., Any]) -> dict[str, Any]:
    names = instrument.settings.attributes
    choices = {name: measures.any_of([name], 1) for name in names}
    for count in range(1, min(len(names), _MOST_SWAPPED) + 1):
        choices[f"any {count}"] = measures.any_of(names, count)
    measure = measures.own_measure(instrument)
    return {row: measures.control(instrument, draw(x), measure) for row, x in choices.items()}


def _report(run: Run, state: State, step: int, workdir: Path) -> dict[str, Any]:
    config, instrument, rate = run.config, run.instrument(state, step), run.settings.sample_rate
    pieces = spaced(run.split.scored, _MOST_SCORED)
    sounds = [piece.audio for piece in spaced(pieces, _MOST_EDITED)]
    names = run.settings.attributes
    score = functools.partial(measures.score, sample_rate=rate, with_cdpam=config.preset == "paper")
    alone = len(run.split.validation) == 1  # With no other held-out sound to take curves from.
    donors = [piece.audio for piece in run.split.train[:_MOST_EDITED]] if alone else []
    draw = functools.partial(measures.draw_swaps, instrument, sounds, donors=donors)
    swaps = draw(lambda _: names, turns=1) if names else []
    cycles = [score(swap.original, measures.cycle(instrument, swap)) for swap in swaps]
    source = Path(config.data.source).name or "the built-in hits"
    scored = "sounds held out of training" if run.split.validation else "the training sounds"
    facts = {
        "Data": f"{len(run.split.train)} sounds from {source}",
        "Scored on": scored,
    }
    control = _control(instrument, draw)
    cycle = {"every attribute swapped and restored": suite.summarize(cycles)} if cycles else {}
    sections = {
        "Control by another sound's curves": report.table(control, _CONTROL_TITLES),
        "Cycle consistency": report.table(cycle, measures.TITLES),
    }
    return write_results(
        workdir,
        instrument,
        _pairs(instrument, pieces),
        count=len(pieces),
        title=f"Fader-RAVE: {banner.words(config)}",
        facts=facts,
        step=step,
        score=score,
        columns=measures.TITLES,
        more={"control": control, "cycle": next(iter(cycle.values()), {})},
        sections=sections,
    )
