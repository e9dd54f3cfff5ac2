"""Fader-RAVE at the paper's size and 48 kHz, against the clock and our own port to PyTorch."""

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
    relative_error,
    repeated_step,
    start_peer,
    time_in_turn,
    trainer_of,
)
from neurosynth_jax import dsp
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.dsp import pqmf
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.systems.fader_rave import attributes, model
from neurosynth_jax.systems.fader_rave.model import Decoder
from neurosynth_jax.training.configs import load_config

_RATE, _DECODED_FRAMES, _RENDER_SECONDS = 48_000, 192, 20
_WARM = {"loss.beta_warmup": (0, 0), "loss.fader_warmup": (0, 0), "examples.from_start": 1.0}


def _paper_run() -> Any:
    config = load_config("fader_rave:paper", {"data.sample_rate": _RATE} | _WARM)
    swell = 0.06 + 0.05 * np.sin(np.arange(4 * _RATE) / 9000)
    noise = np.float32(np.random.default_rng(0).normal(0, swell))
    recordings = Sounds([Clip("noise", "noise")], Storage([np.asarray(noise)]), _RATE)
    return trainer_of(config, recordings)


def _for_peer(system: Any, state: Any, batch: Any) -> dict[str, Any]:
    settings = system.settings
    arrays: dict[str, Any] = {}
    for name in ("encoder", "decoder", "fader"):
        for tree in (
            state["params"][name],
            state["batch_stats"].get(name, {}),
        ):
            arrays |= traverse_util.flatten_dict({name: tree}, sep="/")
    curves = model.inner_curves(settings, system.meter(batch["audio"]))
    margin = settings.encoder_reach * settings.hop
    return arrays | {
        "analysis kernel": pqmf.analysis_kernel(settings.bands),
        "synthesis kernel": pqmf.synthesis_kernel(settings.bands),
        "audio": batch["audio"],
        "target": batch["audio"][:, margin:-margin],
        "margin": settings.encoder_reach,
        "normal": batch["normal"],
        "knobs": attributes.decoder_inputs(
            settings, system.statistics, curves, batch["normal"][:, 0]
        ),
        "labels": attributes.classes(settings, system.statistics, curves),
    }


def _against_pytorch(trainer: Any, state: Any) -> dict[str, float]:
    system = trainer.system
    settings, batch = system.settings, system.batch(0, slice(None))
    shape = (1, _DECODED_FRAMES, settings.latent_size + len(settings.attributes))
    inputs = np.random.default_rng(0).standard_normal(shape, np.float32)
    weights = jax.device_put({"params": system.weights(state["params"], "decoder")})
    decoder: Any = Decoder(settings)
    decode = jax.jit(lambda w, x: dsp.pqmf_synthesis(decoder.apply(w, x, None)))
    train = repeated_step(trainer, state, batch)
    ratios = {}
    with (
        start_peer("rave_layers", PYTORCH, environment="pytorch") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        np.savez(Path(folder, "given.npz"), inputs=inputs, **_for_peer(system, state, batch))
        peer("load", path=str(Path(folder, "given.npz")))
        peer("decode", path=str(Path(folder, "audio.npy")))
        errors = {
            "audio": relative_error(decode(weights, inputs), np.load(Path(folder, "audio.npy")))
        }
        for step in (1, 2):  # The second step's losses show the first one's gradients.
            found = train()
            errors |= {
                f"{k} {step}": abs(float(found[k]) / v - 1) for k, v in peer("train").items()
            }
        print("Differences from PyTorch:", ", ".join(f"{k} {v:.1e}" for k, v in errors.items()))
        if errors["audio"] > 1e-4 or max(errors.values()) > 0.03:
            raise SystemExit("the two do not compute the same thing")
        tasks: dict[str, Any] = {
            "decode": (functools.partial(decode, weights, inputs), 15),
            "train": (train, 5),
        }
        for task, (ours, rounds) in tasks.items():
            ratios[task] = lead(
                task, {"ours": ours} | eager_and_compiled(peer, task), rounds=rounds
            )
    return ratios


def _against_the_clock(centred: Instrument) -> dict[str, float]:
    centred = dataclasses.replace(centred, weights=jax.device_put(centred.weights))
    settings = dataclasses.replace(centred.settings, causal=True)
    causal = dataclasses.replace(centred, settings=settings)
    rivals: dict[str, Any] = {
        "realtime": lambda: centred.render(seconds=_RENDER_SECONDS),
        "realtime_causal": lambda: causal.render(seconds=_RENDER_SECONDS),
    }
    stream, loudness = causal.stream(), np.linspace(-40, -20, 96)
    streamed = np.concatenate([stream.process({"loudness": x}) for x in np.split(loudness, 24)])
    offline = causal.render({"loudness": loudness})[: -stream.latency]
    error = relative_error(streamed[stream.latency :], offline)
    print(f"Streamed: {error:.1e} from offline, after {1000 * stream.latency / _RATE:.1f} ms")
    rivals["realtime_streamed"] = lambda: [
        stream.process({"loudness": loudness[:4]})
        for _ in range(round(_RENDER_SECONDS * causal.frame_rate / 4))
    ]
    return {k: _RENDER_SECONDS / np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}


def run() -> dict[str, Any]:
    paper = _paper_run()
    state = paper.initial_state()
    ratios = _against_pytorch(paper, state) | _against_the_clock(paper.instrument(state))
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}
