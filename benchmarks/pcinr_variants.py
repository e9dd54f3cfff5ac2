"""The main job with one thing changed at a time, scored on its training notes.

python -m benchmarks pcinr_variants --json
python -m benchmarks pcinr_variants adam loss.weight_decay=3
"""

import argparse
import collections
from typing import Any

import numpy as np

from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.pcinr.run import Run, reconstruct
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config

_ROWS = (
    "quick", "bfloat16", "adam", "autoencoder", "spectral", "loss.derivative=analytic",
    "loss.weight_decay=0.125", "loss.weight_decay=1", "loss.weight_decay=4",
    "loss.excess_weight=0.00005", "loss.excess_weight=0.0002", "loss.excess_weight=0.0004",
    "loss.excess_weight=0.001",
)  # fmt: skip
_SCHEDULE = {"train.steps": 1800, "optimizer.decay_steps": 1800}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rows", nargs="*", default=_ROWS, help="variants or KEY=VALUE, with commas")


def _score(row: str) -> dict[str, float]:
    words = ",".join(part for part in row.split(",") if "=" not in part)
    overrides = dict(part.split("=") for part in row.split(",") if "=" in part)
    config = load_config(f"diverse:{words}", _SCHEDULE | overrides)
    run = Run(config, load_sounds(config.data, say=lambda _: None))
    start = run.trainer.initial_state(config.seed)
    steps = loop.take_steps(start, run.stages(), config.train.batch_size, seed=config.seed)
    instrument = run.instrument(collections.deque(steps, maxlen=1)[0][2])
    pairs = [(x.original, x.reconstruction) for x in reconstruct(instrument, run.sounds)]
    return {
        "snr_db": round(float(np.median([snr_db(*pair) for pair in pairs])), 1),
        "lsd_db": round(float(np.mean([lsd_db(*pair) for pair in pairs])), 1),
    }


def run(*, rows: list[str]) -> dict[str, Any]:
    results = {}
    for row in rows:
        results[row] = _score(row)
        print(f"{row}: {results[row]}", flush=True)
    return results
