"""Sampling from `winds` and from the paper's GRU, against the clock and our own PyTorch loop."""

import dataclasses
import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util

import neurosynth_jax as ns
from benchmarks.harness import PYTORCH, start_peer, time_in_turn
from neurosynth_jax import dsp
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.instrument.stream import frame_noise
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import gru
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.measures import spectrum_distance_db
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training.configs import load_config

_RATE, _SECONDS, _WINDS_SECONDS = 16_000, 0.5, 5
_STEPS, _SEQUENCE = 300, 256


def _at_8_bits(instrument: ns.Instrument) -> ns.Instrument:
    settings = dataclasses.replace(instrument.settings, weight_bits=8)
    return dataclasses.replace(instrument, settings=settings)


def _cross_entropies(weights: Any) -> dict[str, float]:
    """In nats, on held-out built-in notes, after a short training of the paper's GRU."""
    settings, config = Settings(), load_config("diverse", {"data.count": 32}).data
    notes = load_sounds(config).audio.take(range(32))[:, : 16 * _SEQUENCE]
    codes = np.asarray(dsp.mulaw_encode(0.9 * notes / np.abs(notes).max(axis=1, keepdims=True)))
    seen, unseen = (x.reshape(-1, 16, _SEQUENCE) for x in (codes[:24], codes[24:]))

    def loss(weights: Any, codes: jax.Array, _: Any = None) -> jax.Array:
        past = codes.T[:-1, :, None]
        inputs = gru.inputs_of(settings, past, jnp.full((*past.shape[:2], 2), 0.5), past[..., :0])
        state = gru.first_state(settings, len(codes))
        outputs: Any = gru.SampleGru(settings).apply({"params": weights}, inputs, state)[0]
        return gru.cross_entropy(settings, outputs, codes.T[1:]).mean()

    trained = ns.fit(loss, weights, seen, optimizer=optax.adam(1e-3), steps=_STEPS, batch_size=1)
    rows = {"untrained": weights, "32": trained, "8": gru.with_kernels(trained, gru.rounded)}
    held_out = unseen.reshape(-1, _SEQUENCE)
    return {name: round(float(jax.jit(loss)(x, held_out)), 4) for name, x in rows.items()}


def _spectra_apart_db(name: str) -> dict[str, float]:
    """How far a shipped GRU's mean spectrum moves at 8 bits, and with another seed."""
    voice = ns.load(name)
    first = voice.render(seconds=20)
    others = {"8": _at_8_bits(voice).render(seconds=20), "seed": voice.render(seconds=20, seed=1)}
    apart = functools.partial(spectrum_distance_db, first, sample_rate=_RATE)
    return {change: round(apart(audio), 2) for change, audio in others.items()}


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
            "paper": functools.partial(_at_8_bits(paper).render, seconds=_SECONDS),
            "float32": functools.partial(paper.render, seconds=_SECONDS),
            "PyTorch": functools.partial(peer, "sample"),
        }
        seconds = {k: np.median(v) for k, v in time_in_turn(rivals, rounds=3).items()}
    ratios = {
        "realtime": _WINDS_SECONDS / seconds["winds"],
        "realtime_paper": _SECONDS / seconds["paper"],
        "realtime_paper_float32": _SECONDS / seconds["float32"],
        "versus_torch": seconds["PyTorch"] / seconds["float32"],
    }
    return {
        "ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()},
        "cross_entropy": _cross_entropies(weights),
        "spectra_apart_db": {name: _spectra_apart_db(name) for name in ("winds", "textures")},
    }
