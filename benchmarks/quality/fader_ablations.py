"""What makes Fader-RAVE's knobs work: the default model without some parts, at equal steps."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.quality import fader_knobs, fader_tables
from neurosynth_jax.systems.fader_rave import evaluate
from neurosynth_jax.training.trainer import Trainer

_NO_FADER, _NO_SWAPS = {"loss.fader_weight": 0.0}, {"loss.swap_weight": 0.0}
ROWS: dict[str, dict[str, Any]] = {
    "the default": {},
    "no latent discriminator": _NO_FADER,
    "no swap loss": _NO_SWAPS,
    "neither": _NO_FADER | _NO_SWAPS,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))


def row(name: str) -> dict[str, Any]:
    prepared = fader_tables.prepare("percussion", "", ROWS[name])
    instrument, split = Trainer(prepared).trained(), prepared.split
    train, test = ([piece.audio for piece in part] for part in (split.train, split.test))
    replayed = [
        instrument.render(instrument.encode(x), seconds=len(x) / instrument.sample_rate)
        for x in test
    ]
    return {
        "multi_stft": float(np.mean(list(map(evaluate.multi_stft, test, replayed)))),
        "spearman": {
            knob: fader_knobs.control(instrument, test, evaluate.any_of([knob], 1))["spearman"]
            for knob in instrument.settings.attributes[1:]
        },
        "probe": fader_knobs.probe(instrument, train, test),
    }


def run(rows: Sequence[str] = tuple(ROWS)) -> dict[str, Any]:
    results = {}
    for name in rows:
        results[name] = row(name)
        print(f"{name}: {results[name]}", flush=True)
    return results
