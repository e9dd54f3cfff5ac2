"""How fast the shipped `sounds` inverts and renders audio."""

import functools
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import time_in_turn
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.metrics import snr_db
from neurosynth_jax.training.configs import load_config

_SECONDS = 16


def run() -> dict[str, Any]:
    notes = load_sounds(load_config("diverse", {"data.count": _SECONDS}).data)
    audio, model = np.concatenate([*notes.audio]), ns.load("sounds")
    code = model.encode(audio)
    print(f"{_SECONDS} s of notes invert to an SNR of {snr_db(audio, model.render(code)):.1f} dB")
    tasks = {
        "realtime": functools.partial(model.encode, audio),
        "render_realtime": functools.partial(model.render, code),
    }
    seconds = time_in_turn(tasks, rounds=3)
    return {"ratios": {k: round(_SECONDS / float(np.median(x)), 2) for k, x in seconds.items()}}
