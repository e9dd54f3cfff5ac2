"""The Fader-RAVE paper's Tables 1 to 3 in miniature, on the test split and at equal steps."""

import collections
import functools
from collections.abc import Mapping
from typing import Any

from benchmarks.harness import recordings_folder
from neurosynth_jax.data.recordings import load_hits
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.fader_rave import measures
from neurosynth_jax.systems.fader_rave.run import Run, check_config
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config

_SCHEDULE = {"train.representation_steps": 2400, "train.steps": 2500}
_MOST_SCORED = 24
_DATA: dict[str, tuple[str, dict[str, Any]]] = {
    "strings": ("nsynth/train", {"data.families": ("string",), "split.test": 0.15}),
    "percussion": ("percussion", {"data.sample_rate": 48_000}),
    "digits": ("digits", {}),
}
_RMS = {"model.attributes": ("loudness",)}
# The words after the config's colon, and overrides.
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "C-RAVE": ("conditional", {}),
    "F-RAVE": ("fader", {}),
    "ours": ("", {}),
    "RAVE": ("rave", {}),
    "C-RAVE, RMS only": ("conditional", _RMS),
    "F-RAVE, RMS only": ("fader", _RMS),
    "ours, no swaps": ("", {"loss.swap_weight": 0.0}),
}
ROWS = [("strings", name) for name in _MODELS] + [
    (data, name) for data in ("percussion", "digits") for name in ("C-RAVE", "F-RAVE", "ours")
]


def row(
    data: str, name: str, changes: Mapping[str, Any] = {}, *, split: str = "test"
) -> dict[str, Any]:
    (folder, of_data), (words, of_model) = _DATA[data], _MODELS[name]
    overrides = {"data.source": str(recordings_folder() / folder), **_SCHEDULE, **changes}
    config = load_config(f"fader_rave:quick,{words}", overrides | of_data | of_model)
    run = Run(config, load_hits(config.data, say=lambda _: None), check_config(config, {}))
    start = run.trainer.initial_state(0)
    steps = loop.take_steps(start, run.stages(), config.train.batch_size, seed=0)
    step, _, state, _ = collections.deque(steps, maxlen=1)[0]
    instrument, pieces = run.instrument(state, step), getattr(run.split, split)
    sounds = [piece.audio for piece in pieces[:: -(-len(pieces) // _MOST_SCORED)]]
    rate, names = instrument.sample_rate, run.settings.attributes
    score = functools.partial(measures.score, sample_rate=rate, with_jnd=True)
    replayed = [instrument.render(instrument.encode(x), seconds=len(x) / rate) for x in sounds]
    found: dict[str, Any] = {"sounds": len(sounds)} | suite.summarize(
        list(map(score, sounds, replayed))
    )
    for count in range(1, min(len(names), 4) + 1):
        swaps = measures.draw_swaps(instrument, sounds, measures.any_of(names, count), donors=4)
        found[f"{count} swapped"] = measures.control(
            instrument, swaps, measures.own_measure(instrument)
        )
    if names:
        swaps = measures.draw_swaps(instrument, sounds, lambda _: names, donors=1)
        cycles = [score(swap.original, measures.cycle(instrument, swap)) for swap in swaps]
        found["cycle"] = suite.summarize(cycles)
    return found


def run() -> dict[str, Any]:
    results = {}
    for data, name in ROWS:
        results[f"{data}: {name}"] = row(data, name)
        print(f"{data}: {name}: {results[f'{data}: {name}']}", flush=True)
    return results
