"""The main job with one thing changed at a time, scored on its training notes.

python -m benchmarks pcinr_variants --json
python -m benchmarks pcinr_variants adam loss.weight_decay=3
"""

import argparse
from typing import Any

import numpy as np

from benchmarks.harness import trainer_of
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.pcinr.evaluate import reconstruct
from neurosynth_jax.training.configs import load_config

_ROWS = (
    "quick", "train.precision=bfloat16", "adam", "autoencoder", "spectral",
    "loss.derivative=analytic",
    "loss.weight_decay=0.125", "loss.weight_decay=1", "loss.weight_decay=4",
    "loss.excess_weight=0.00005", "loss.excess_weight=0.0002", "loss.excess_weight=0.0004",
    "loss.excess_weight=0.001",
)  # fmt: skip
_SCHEDULE = {"train.steps": 1800, "optimizer.decay_steps": 1800, "train.precision": "float32"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rows", nargs="*", default=_ROWS, help="variants or KEY=VALUE, with commas")


def _score(row: str) -> dict[str, float]:
    words = ",".join(part for part in row.split(",") if "=" not in part)
    overrides = dict(part.split("=") for part in row.split(",") if "=" in part)
    config = load_config(f"diverse:{words}", _SCHEDULE | overrides)
    trainer = trainer_of(config)
    instrument = trainer.trained()
    pairs = [(x.original, x.reconstruction) for x in reconstruct(instrument, trainer.system.sounds)]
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
