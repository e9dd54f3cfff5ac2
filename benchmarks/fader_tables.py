"""The Fader-RAVE paper's Tables 1 to 3 in miniature, on the test split and at equal steps."""

import collections
import functools
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.fader_rave import measures
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.run import Run, check_config
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config

_SCHEDULE = {"train.representation_steps": 2400, "train.steps": 2500}
_MOST_SCORED = 24
_DATA: dict[str, tuple[str, dict[str, Any]]] = {
    "strings": ("nsynth/train", {"data.families": ("string",)}),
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
    (data, name) for data in ("percussion", "digits") for name in ("C-RAVE", "F-RAVE")
]


def train(data: str, name: str) -> tuple[FaderRaveInstrument, list[np.ndarray]]:
    """The instrument and its test sounds. For strings, those are of other instruments."""
    (folder, of_data), (words, of_model) = _DATA[data], _MODELS[name]
    overrides = {"data.source": str(recordings_folder() / folder), **_SCHEDULE}
    config = load_config(f"fader_rave:quick,{words}", overrides | of_data | of_model)
    run = Run(
        config,
        load_sounds(config.data, soundfont="hits", say=lambda _: None),
        check_config(config, {}),
    )
    start = run.trainer.initial_state(0)
    steps = loop.take_steps(start, run.stages(), config.train.batch_size, seed=0)
    step, _, state, _ = collections.deque(steps, maxlen=1)[0]
    sounds = (
        _read("nsynth/test/string*") if data == "strings" else [x.audio for x in run.split.test]
    )
    return run.instrument(state, step), sounds[:: -(-len(sounds) // _MOST_SCORED)]


def _read(pattern: str) -> list[np.ndarray]:
    """The first second of each, since CDPAM takes seconds for one."""
    paths = sorted(recordings_folder().glob(pattern))
    return [ns.read_audio(path, sample_rate=16_000)[:16_000] for path in paths]


def score(instrument: FaderRaveInstrument, sounds: list[np.ndarray], data: str) -> dict[str, Any]:
    rate, names = instrument.sample_rate, instrument.settings.attributes
    compare = functools.partial(measures.score, sample_rate=rate, with_cdpam=data == "strings")
    replayed = [instrument.render(instrument.encode(x), seconds=len(x) / rate) for x in sounds]
    found: dict[str, Any] = {"sounds": len(sounds)}
    found |= suite.summarize(list(map(compare, sounds, replayed)))
    draw = functools.partial(measures.draw_swaps, instrument, sounds)
    measure = measures.own_measure(instrument)
    for count in range(1, min(len(names), 4) + 1):
        swaps = draw(measures.any_of(names, count), turns=4)
        found[f"{count} swapped"] = measures.control(instrument, swaps, measure)
    if names and data == "strings":  # Table 1 takes its curves from out of the distribution.
        swaps = draw(lambda _: names, donors=_read("percussion/Darbuka/*"))
        found["from darbuka"] = measures.control(instrument, swaps, measure)
        cycles = [compare(x.original, measures.cycle(instrument, x)) for x in swaps[::5]]
        found["cycle"] = suite.summarize(cycles)
    return found


def run() -> dict[str, Any]:
    results = {}
    for data, name in ROWS:
        results[f"{data}: {name}"] = score(*train(data, name), data)
        print(f"{data}: {name}: {results[f'{data}: {name}']}", flush=True)
    return results
