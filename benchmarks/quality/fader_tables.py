"""The Fader-RAVE paper's Tables 1 to 3 in miniature, on the test split and at equal steps."""

import argparse
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder, trainer_of
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.fader_rave import evaluate
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.trainer import Trainer

_SCHEDULE = {"train.representation_steps": 2400, "train.steps": 2500}
_MOST_SCORED = 24
_DATA: dict[str, tuple[str, dict[str, Any]]] = {
    "strings": ("nsynth/train", {"data.families": ("string",)}),
    "percussion": ("percussion", {"data.sample_rate": 48_000}),
    "digits": ("digits", {}),
}
# The paper's three models keep a centred encoder and longer frames.
_MINIATURE = {
    "model.causal_encoder": False,
    "model.ratios": (4, 4, 2),
    "model.channels": 24,
    "examples.frames": 24,
    "split.by_recording": False,  # The strings are scored on other instruments anyway.
}
_VARIANTS = {
    "RAVE": ("rave", _MINIATURE),
    "C-RAVE": ("conditional", _MINIATURE),
    "F-RAVE": ("fader", _MINIATURE),
}
_ALONE = ("loudness", "centroid", "sharpness", "boominess")
# The data, the model, and its one attribute if it has not all.
ROWS = {
    "tables": [("strings", "RAVE", "")]
    + [(data, name, "") for data in _DATA for name in ("C-RAVE", "F-RAVE")],
    **{knob: [("strings", name, knob) for name in ("C-RAVE", "F-RAVE")] for knob in _ALONE},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=ROWS, default=list(ROWS))


def prepare(data: str, words: str, overrides: dict[str, Any]) -> Any:
    folder, of_data = _DATA[data]
    source = {"data.source": str(recordings_folder() / folder), **_SCHEDULE}
    config = load_config(f"fader_rave:quick,{words}", source | of_data | overrides)
    return trainer_of(config).system


def _read(pattern: str) -> list[np.ndarray]:
    """The first second of each, since CDPAM takes seconds for one."""
    paths = sorted(recordings_folder().glob(pattern))
    return [ns.read_audio(path, sample_rate=16_000)[:16_000] for path in paths]


def score(run: Any, data: str, *, whole: bool) -> dict[str, Any]:
    """For strings, the test sounds are of other instruments. The slow JND needs `whole`."""
    instrument, is_strings = Trainer(run).trained(), data == "strings"
    sounds = _read("nsynth/test/string*") if is_strings else [x.audio for x in run.split.test]
    sounds = sounds[:: -(-len(sounds) // _MOST_SCORED)]
    rate, names = instrument.sample_rate, instrument.settings.attributes
    compare = functools.partial(evaluate.score, sample_rate=rate, with_cdpam=is_strings and whole)
    replayed = [instrument.render(instrument.encode(x), seconds=len(x) / rate) for x in sounds]
    found: dict[str, Any] = {"sounds": len(sounds)}
    found |= suite.summarize(list(map(compare, sounds, replayed)))
    draw = functools.partial(evaluate.draw_swaps, instrument, sounds)
    measure = evaluate.own_measure(instrument)
    for count in range(1, min(len(names), 4) + 1):
        swaps = draw(evaluate.any_of(names, count), turns=4)
        found[f"{count} swapped"] = evaluate.control(instrument, swaps, measure)
    if names and is_strings:  # Table 1 takes its curves from out of the distribution.
        swaps = draw(lambda _: names, donors=_read("percussion/Darbuka/*"))
        found["from darbuka"] = evaluate.control(instrument, swaps, measure)
        cycles = [compare(x.original, evaluate.cycle(instrument, x)) for x in swaps[::5]]
        found["cycle"] = suite.summarize(cycles)
    return found


def run(parts: Sequence[str] = tuple(ROWS)) -> dict[str, Any]:
    results = {}
    for data, name, knob in (row for part in parts for row in ROWS[part]):
        words, overrides = _VARIANTS[name]
        prepared = prepare(data, words, overrides | ({"model.attributes": (knob,)} if knob else {}))
        title = f"{data}: {name} {knob}".strip()
        results[title] = score(prepared, data, whole=knob in ("", "loudness"))
        print(f"{title}: {results[title]}", flush=True)
    return results
