"""The speed of the parts: against peers, and against their own plain forms."""

import argparse
import contextlib
import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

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
from neurosynth_jax import dsp, losses
from neurosynth_jax.nn import _correlation, _recurrence, _sines, _winograd, batching
from neurosynth_jax.systems.fader_rave import model
from neurosynth_jax.systems.fader_rave.settings import Settings
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.system import System

_RATE, _SOUNDS, _SAMPLES = 16_000, 16, 64_000
_KORVAX = (f"jax=={jax.__version__}", "korvax==0.3.0")
OURS: dict[str, Any] = {
    "stft": jax.jit(jax.vmap(lambda x, _: dsp.stft(x, size=1024, hop=256))),
    "spectral_loss": jax.jit(
        jax.value_and_grad(lambda *x: jax.vmap(losses.multi_scale_spectral)(*x).mean())
    ),
    "yin": jax.jit(jax.vmap(lambda x, _: dsp.yin(x, sample_rate=_RATE, hop=256).f0_hz)),
}
# The loss differs in how the ends are padded, and torch-yin gives only whole periods.
_TOLERANCES = {"stft": 1e-4, "spectral_loss": 0.03, "yin": 0.02}


def sounds() -> np.ndarray:
    """[2, sounds, samples]: estimates and targets, each a tone in noise."""
    rng = np.random.default_rng(0)
    turns = rng.uniform(80, 800, (2, _SOUNDS, 1)) * np.arange(_SAMPLES) / _RATE
    tones = sum(np.sin(2 * np.pi * k * turns) * 0.2 / k for k in range(1, 6))
    return (tones + rng.normal(0, 0.01, turns.shape)).astype(np.float32)


def _comparable(name: str, found: Any) -> np.ndarray:
    return np.median(found, axis=1) if name == "yin" else np.asarray(found)


def run_parts() -> dict[str, Any]:
    """The spectral loss, the STFT and YIN against korvax and PyTorch, on sixteen sounds of 4 s."""
    pair, ratios = jax.device_put(list(sounds())), {}
    with (
        start_peer("parts_korvax", _KORVAX) as korvax,
        start_peer("ports Parts", PYTORCH, environment="pytorch") as torch,
        tempfile.TemporaryDirectory() as folder,
    ):
        np.save(given := Path(folder, "given.npy"), sounds())
        for peer in (korvax, torch):
            peer("load", path=str(given))
        for name, ours in OURS.items():
            wanted = _comparable(name, jax.tree.leaves(ours(*pair))[0])
            for peer in (korvax, torch):
                peer("run", name=name, path=f"{folder}/found.npy")
                error = relative_error(wanted, _comparable(name, np.load(f"{folder}/found.npy")))
                if not error < _TOLERANCES[name]:
                    raise SystemExit(f"the rivals' {name} differs by {error:.1e}")
            rivals: dict[str, Any] = {"ours": functools.partial(ours, *pair)}
            rivals["korvax"] = functools.partial(korvax, "run", name=name)
            ratios[name] = lead(
                name, rivals | eager_and_compiled(torch, "run", name=name), rounds=9
            )
    return {"ratios": {name: round(ratio, 2) for name, ratio in ratios.items()}}


_STEPS_AT_ONCE = 8
_DECODING = "the paper's Fader-RAVE, decoding"
_FEW = {"data.source": "", "data.count": 16, "train.precision": "float32"}


# A config, and what to put in the place of an attribute.
PATHS: dict[str, tuple[str, Any, str, Any]] = {
    "folded_sine": ("diverse", _sines, "folded_sine", _sines.plain_sine),
    "transposed_product": ("diverse", _sines.product, "jvp", None),
    "sounds_in_turn": ("diverse", batching, "sum_in_turn", batching.sum_at_once),
    "two_halves": ("diverse:tcnn", Decoder, "_has_halves", False),
    "gru_gradient": ("icgan", _recurrence.recur, "fwd", None),
    "planar_products": (
        "icgan:paper",
        _correlation,
        "correlate_2d_by_products",
        _correlation.correlate_2d_plainly,
    ),
    "strided_products": (
        "fader_rave",
        _correlation,
        "correlate_by_products",
        _correlation.correlate_plainly,
    ),
    "one_generator_pass": ("icgan", System, "once", staticmethod(lambda function, *_: function)),
    "winograd": (_DECODING, _winograd, "pays", lambda *_: False),
}


def _without(name: str) -> Any:
    _, owner, attribute, plain = PATHS[name]
    if plain is None:  # JAX then derives the gradient itself.
        call = type(owner).__call__

        def owner_only(self: Any, *given: Any) -> Any:
            return self.fun(*given) if self is owner else call(self, *given)

        return mock.patch.object(type(owner), "__call__", owner_only)
    return mock.patch.object(owner, attribute, plain)


def _steps(spec: str, context: Any) -> Callable[[], Any]:
    jax.clear_caches()
    is_large = spec.endswith("paper")
    with context:
        if spec == _DECODING:
            decode, inputs = (
                jax.jit(model.decoder(Settings()).apply),
                np.ones((1, 192, 133), np.float32),
            )
            weights = jax.tree.map(
                lambda x: jnp.full(x.shape, 1e-3), model.weight_shapes(Settings())["decoder"]
            )
            decode({"params": weights}, inputs, None)
            return lambda: decode({"params": weights}, inputs, None)
        trainer = trainer_of(
            load_config(spec, _FEW | ({"train.batch_size": 4} if is_large else {}))
        )
        batch = trainer.stages()[0].batch(0, slice(None))
        step = repeated_step(trainer, trainer.initial_state(), batch, stage=-1)
    return lambda: [step() for _ in range(1 if is_large else _STEPS_AT_ONCE)]


def add_fast_paths_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--paths", nargs="+", choices=PATHS, default=list(PATHS))


def run_fast_paths(paths: Sequence[str] = tuple(PATHS)) -> dict[str, Any]:
    """What each fast path gains: the time of a step with the plain form, over that with ours."""
    ratios, ours = {}, {}
    for name in paths:
        spec = PATHS[name][0]
        if spec not in ours:
            ours[spec] = _steps(spec, contextlib.nullcontext())
        seconds = time_in_turn(
            {"ours": ours[spec], "plain": _steps(spec, _without(name))}, rounds=5
        )
        ratios[name] = round(float(np.median(seconds["plain"] / seconds["ours"])), 2)
        print(f"{name}: {ratios[name]}", flush=True)
    return {"ratios": ratios}
