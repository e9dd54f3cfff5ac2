"""The speed of the shipped `notes`, beside that of a PCINR of the paper's size."""

import functools
from typing import Any

import jax
import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import time_in_turn
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.metrics import snr_db
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.training.configs import load_config

_NOTES, _RENDER_SECONDS = 8, 10


def _pcinr() -> ns.Instrument:
    """Untrained, since its speed does not depend on its weights."""
    settings, key = Settings(), jax.random.key(0)
    latents = 0.2 * jax.random.normal(key, (64, settings.latent_size))
    network = jax.jit(Decoder(settings).initial_params)(key)
    return PcinrInstrument(
        settings, {"network": network, "latents": latents, "gain": np.float32(1)}
    )


def run() -> dict[str, Any]:
    config = load_config("diverse", {"data.count": _NOTES, "data.min_pitch": 36}).data
    notes = list(load_sounds(config).audio.take(range(_NOTES)))
    instruments = {"notes": ns.load("notes"), "pcinr": _pcinr()}
    found = list(instruments["notes"].encode_many(notes))
    again = (instruments["notes"].render(controls, seconds=1) for controls in found)
    print(
        f"The notes invert to a median SNR of {np.median(list(map(snr_db, notes, again))):.1f} dB"
    )

    def invert(instrument: ns.Instrument) -> list[Any]:
        return list(instrument.encode_many(notes))

    inverting = {name: functools.partial(invert, x) for name, x in instruments.items()}
    rendering = {
        name: functools.partial(
            x.render, found[0] if name == "notes" else {}, seconds=_RENDER_SECONDS
        )
        for name, x in instruments.items()
    }
    ratios: dict[str, Any] = {}
    for task, rivals, amount, rounds in (
        ("invert", inverting, _NOTES, 2),
        ("realtime", rendering, _RENDER_SECONDS, 9),
    ):
        rates = {k: amount / np.median(v) for k, v in time_in_turn(rivals, rounds=rounds).items()}
        print(f"{task}: {rates['notes']:.2f} s of audio a second; PCINR {rates['pcinr']:.2f}")
        ratios |= {task: rates["notes"], f"pcinr_{task}": rates["pcinr"]}
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}
