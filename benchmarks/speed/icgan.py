"""ICGAN at the paper's size, against the clock and our own port to PyTorch."""

import dataclasses
import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from benchmarks.harness import (
    PYTORCH,
    eager_and_compiled,
    lead,
    repeated_step,
    start_peer,
    time_in_turn,
    trainer_of,
)
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.systems.icgan import features
from neurosynth_jax.training.configs import load_config

_CLASSES, _BATCH_SIZE, _RENDER_SECONDS = 7, 16, 20


def _paper_run() -> Any:
    config = load_config("icgan:paper", {"train.batch_size": _BATCH_SIZE})
    rng, swell = np.random.default_rng(0), 0.06 + 0.05 * np.sin(np.arange(64_000) / 3000)
    clips = [Clip(f"{n}", f"{n}", label=f"{n}") for n in range(_CLASSES)]
    sounds = [rng.normal(0, swell).astype(np.float32) for _ in clips]
    return trainer_of(config, Sounds(clips, Storage(sounds), 16_000))


def _against_pytorch(trainer: Any, state: Any) -> float:
    batch = trainer.system.batch(0, slice(None))
    given = traverse_util.flatten_dict(state["params"], sep="/") | batch
    train = repeated_step(trainer, state, batch)
    with (
        start_peer("icgan_layers", PYTORCH, environment="pytorch") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        path = Path(folder, "given.npz")
        np.savez(
            path, envelope=features.envelope(trainer.system.settings, batch["loudness"]), **given
        )
        peer("load", path=str(path))
        errors: dict[str, float] = {}
        for step in (1, 2):  # The second step's losses show the first one's gradients.
            found = train()
            errors |= {
                f"{k} {step}": abs(float(found[k]) / v - 1) for k, v in peer("train").items()
            }
        print("Differences from PyTorch:", ", ".join(f"{k} {v:.1e}" for k, v in errors.items()))
        if max(errors.values()) > 0.01:
            raise SystemExit("the two do not compute the same thing")
        return lead("train", {"ours": train} | eager_and_compiled(peer, "train"), rounds=4)


def run() -> dict[str, Any]:
    paper = _paper_run()
    state = paper.initial_state()
    instrument = paper.instrument(state)
    instrument = dataclasses.replace(instrument, weights=jax.device_put(instrument.weights))
    voices = {
        "realtime": instrument,
        "realtime_griffin_lim": instrument.with_vocoder("griffin-lim"),
    }
    controls = {"loudness": -20, "class.0": 1}
    rivals = {
        k: functools.partial(x.render, controls, seconds=_RENDER_SECONDS) for k, x in voices.items()
    }
    ratios = {k: _RENDER_SECONDS / np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}
    ratios["train"] = _against_pytorch(paper, state)
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}
