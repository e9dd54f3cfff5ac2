"""Sampling from `winds` and from the paper's GRU, against the clock and a loop in PyTorch."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

import neurosynth_jax as ns
from benchmarks.harness import PYTORCH, start_peer, time_in_turn
from neurosynth_jax import dsp
from neurosynth_jax.instrument.stream import frame_noise
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import gru
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.settings import Settings

_RATE, _SECONDS, _WINDS_SECONDS = 16_000, 0.5, 5


def run() -> dict[str, Any]:
    weights = draw_weights(
        lambda key: gru.initial_weights(Settings(), key), np.random.default_rng(0)
    )
    paper, winds = SoundModelInstrument(Settings(), jax.device_put(weights)), ns.load("winds")
    noise = frame_noise(paper, {"x": np.zeros(round(_SECONDS * _RATE))}, 0, 0)[:, 0]
    with (
        start_peer("gru_loop", PYTORCH, environment="pytorch") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        path = Path(folder, "given.npz")
        np.savez(path, noise=noise, **traverse_util.flatten_dict(weights, sep="/"))
        peer("load", path=str(path))
        same = np.mean(
            dsp.mulaw_encode(jax.device_put(paper.render(seconds=_SECONDS)))
            == np.array(peer("sample"))
        )
        print(f"From the same noise, {same:.2%} of the codes are PyTorch's")
        if same < 0.99:
            raise SystemExit("the two do not compute the same thing")
        rivals = {
            "winds": functools.partial(winds.render, seconds=_WINDS_SECONDS),
            "paper": functools.partial(paper.render, seconds=_SECONDS),
            "PyTorch": functools.partial(peer, "sample"),
        }
        seconds = {k: np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}
    ratios = {
        "realtime": _WINDS_SECONDS / seconds["winds"],
        "realtime_paper": _SECONDS / seconds["paper"],
        "versus_torch": seconds["PyTorch"] / seconds["paper"],
    }
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}
