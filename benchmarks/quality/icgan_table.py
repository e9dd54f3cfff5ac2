"""The ICGAN paper's Table 1 in miniature, on the test split and at equal steps."""

import argparse
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.harness import recordings_folder, trainer_of
from neurosynth_jax.systems.icgan import measures
from neurosynth_jax.systems.icgan.evaluate import judge_of
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.trainer import Trainer

_JUDGE = {f"judge.{name}": value for name, value in load_config("icgan:cpu").judge.items()}
PAIRS, POINTS = 16, 100
_MINIATURE = {
    "optimizer.decay_steps": 3000,
    "train.steps": 3000,
    "examples.detune": 1.0,
    "model.encoder_width": 8,
    "model.frame_noise": 8,
}
# The paper's conditioning and losses, in the laptop's networks.
_AS_PUBLISHED = {"loss.spread": 1.0, "loss.divergence_weight": 64.0}
_NO_ADDED_LOSS = {
    "examples.mix": 0.0,
    "loss.latent_weight": 0.0,
    "loss.colour_weight": 0.0,
    "loss.class_weight": 0.0,
    "loss.blend_weight": 0.0,
    "loss.reconstruction_weight": 0.0,
}
# The words after the config's colon, and overrides.
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "ICGAN": ("", _AS_PUBLISHED | _NO_ADDED_LOSS),
    "ICGAN-n": ("no_envelope", _AS_PUBLISHED | _NO_ADDED_LOSS),
    "CGAN": ("cgan", _NO_ADDED_LOSS),
    "LTS": ("lts", {}),
}
ROWS = [("footsteps", name) for name in _MODELS] + [
    ("environment", "ICGAN"),
    ("environment", "CGAN"),
]


def prepare(data: str, name: str) -> Any:
    words, overrides = _MODELS[name]
    source = {"data.source": str(recordings_folder() / data)}
    config = load_config(f"icgan:quick,{words}", source | _JUDGE | _MINIATURE | overrides)
    return trainer_of(config).system


def score(run: Any, instrument: IcganInstrument, *, envelopes_too: bool) -> dict[str, Any]:
    judge, test = judge_of(run.config, run.split), run.split.test
    spread = instrument.about["training"]["config"]["loss"]["spread"]
    found: dict[str, Any] = measures.quality(
        instrument, judge, test, run.split.train, spread=spread
    )
    apart = measures.class_distances(run.split.train, run.settings.sample_rate)
    found["mfcc_distance"] = float(np.mean(list(apart.values())))
    found["judge"] = judge.accuracy([x.audio for x in test], [str(x.label) for x in test])
    for row in ("classes", "envelopes too")[: 1 + envelopes_too]:
        paths = measures.walk(
            instrument, judge, test, pairs=PAIRS, points=POINTS, with_envelope=row != "classes"
        )
        pairs = [apart[min(x.start, x.end), max(x.start, x.end)] for x in paths]
        each = [measures.control([path]) for path in paths]
        found[row] = measures.control(paths) | {
            f"{key} by MFCC distance": float(
                stats.spearmanr(pairs, [x[key] for x in each]).statistic
            )
            for key in ("msd", "rec_per_step")
        }
    return found


def row(data: str, name: str) -> dict[str, Any]:
    prepared = prepare(data, name)
    both = prepared.settings.has_loudness and data == "footsteps"
    found = score(prepared, Trainer(prepared).trained(), envelopes_too=both)
    print(f"{data}: {name}: {found}", flush=True)
    return found


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", choices=("footsteps", "environment"))


def run(only: str | None = None) -> dict[str, Any]:
    return {f"{data}: {name}": row(data, name) for data, name in ROWS if only in (None, data)}
