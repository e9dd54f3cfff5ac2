"""Training on an accelerator, or with its rounding emulated."""

import argparse
import contextlib
import dataclasses
import functools
import json
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src.interpreters import mlir  # No public name reads a primitive's lowering rule.
from jax.extend.core import primitives
from jaxlib.mlir.dialects import stablehlo

from benchmarks.harness import eager_and_compiled, lead
from benchmarks.pcinr import Case, pigan
from benchmarks.tpu import SYSTEMS, Step, bytes_per_chip
from neurosynth_jax import train
from neurosynth_jax.training import devices, loop
from neurosynth_jax.training.configs import PRESETS, load_config
from neurosynth_jax.training.feeding import CALLS_AHEAD, Feed

_CALLS = 3
_LEAST_SECONDS = 1.0


def _measure(step: Step) -> dict[str, float]:
    device, at_once = jax.devices()[:1], loop.steps_at_once()
    state = jax.device_put(loop.on_host(step.state), devices.shardings(device)[0])
    feed = Feed(step.stage.batch, slice(None), device, at_once)
    update = (loop.parallelize if at_once == 1 else loop.parallelize_many)(step.update, device)
    inputs = feed(range(step.first, step.first + at_once)), np.int32(0), np.int32(0)
    inputs += () if at_once == 1 else (np.int32(at_once), feed.table)
    start = time.perf_counter()
    compiled = update.lower(state, *inputs).compile()
    compile_seconds, ends = time.perf_counter() - start, []
    for _ in range(_CALLS + 1):
        state, _ = jax.block_until_ready(compiled(state, *inputs))
        ends.append(time.perf_counter())
    alone = float(np.median(np.diff(ends))) / at_once

    # The real loop, which also makes each batch and sends it.
    early = CALLS_AHEAD + 1  # Their batches are made while the first call compiles.
    calls = CALLS_AHEAD * max(2, round(_LEAST_SECONDS / (alone * at_once * CALLS_AHEAD)))
    skipped = dataclasses.replace(step.stage, steps=step.first)
    stage = dataclasses.replace(step.stage, steps=(early + calls) * at_once)
    size, ends = len(jax.tree.leaves(step.batch)[0]), []
    pace: Any = {"seed": 0, "first": step.first, "at_once": at_once}
    for *_, metrics in loop.take_steps(step.state, [skipped, stage], size, **pace):
        if len(ends) < early:
            jax.block_until_ready(metrics)
            ends.append(time.perf_counter())
    jax.block_until_ready(metrics)
    whole = (time.perf_counter() - ends[-1]) / (calls * at_once)
    return {
        "compile_seconds": round(compile_seconds, 1),
        "step_ms": round(1e3 * whole, 2),
        "host_share": round(max(1 - alone / whole, 0), 2),
        "peak_gigabytes": round(bytes_per_chip(compiled) / 1e9, 2),
    }


def _against_pigan(sounds: int, *, installed: bool) -> dict[str, float]:
    ratios, device = {}, {"gpu": "cuda"}.get(jax.default_backend(), "cpu")
    with pigan(installed=installed) as peer:
        for name, bfloat16 in (("pcinr_equal", False), ("pcinr_bfloat16_equal", True)):
            case = Case(sounds, 2000, bfloat16=bfloat16)
            case.give_to(peer, device=device)
            theirs = eager_and_compiled(peer, "train", backward_passes=1, bfloat16=bfloat16)
            ratios[name] = lead(name, {"ours": case.train} | theirs, rounds=5)
    return ratios


def add_accelerator_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--preset", default="paper")
    parser.add_argument(
        "--peer",
        choices=("own", "installed", "none"),
        default="own",
        help="PyTorch and inr-collection: in an environment of their own, or already in this one",
    )


def run_accelerator(*, systems: Sequence[str], preset: str, peer: str) -> dict[str, Any]:
    """Each system's step on the default device, and PCINR's against the authors' package."""
    steps, ratios = {}, {}
    if peer != "none" and jax.default_backend() != "tpu":  # First, while the device has room.
        ratios = _against_pigan(128 if preset == "paper" else 4, installed=peer == "installed")
    for system in systems:
        for step in SYSTEMS[system](preset):
            if isinstance(step, Step):
                steps[name := f"{system}: {step.name}"] = measured = _measure(step)
                print(name, measured, flush=True)
    return {"device": jax.devices()[0].device_kind, "steps": steps, "ratios": ratios}


CONFIGS = {
    "pcinr": "diverse",
    "framed": "diverse",
    "tone_transfer": "tone_transfer",
    "harmonic": "harmonic",
    "fader_rave": "fader_rave",
    "icgan": "icgan",
    "sound_model": "sound_model",
}
_DEFAULT = (None, (jax.lax.Precision.DEFAULT,) * 2, jax.lax.DotAlgorithmPreset.BF16_BF16_F32)


def _lower_rounded(rule: Callable[..., Any], context: Any, *inputs: Any, **params: Any) -> Any:
    if params["precision"] in _DEFAULT:
        inputs = tuple(
            stablehlo.reduce_precision(x, 8, 7) if aval.dtype == np.float32 else x
            for x, aval in zip(inputs, context.avals_in, strict=True)
        )
    return rule(context, *inputs, **params)


@contextlib.contextmanager
def bfloat16_products() -> Iterator[None]:
    """Products and convolutions of default precision round their inputs, and sum in float32.

    It acts after differentiation, so the products of the backward pass round theirs too.
    """
    on_cpu = mlir._platform_specific_lowerings["cpu"]
    rules = {
        primitive: on_cpu.get(primitive) or mlir._lowerings[primitive]
        for primitive in (primitives.dot_general_p, primitives.conv_general_dilated_p)
    }
    try:
        for primitive, entry in rules.items():
            rounded = functools.partial(_lower_rounded, entry.rule)
            mlir.register_lowering(primitive, rounded, platform="cpu")
        jax.clear_caches()
        yield
    finally:
        on_cpu.update(rules)
        jax.clear_caches()


def _train(system: str, preset: str, precision: str) -> dict[str, Any]:
    config = load_config(
        f"{CONFIGS[system]}:{preset}{',framed' if system == 'framed' else ''}",
        {"train.precision": precision},
    )
    with tempfile.TemporaryDirectory() as folder:
        results = train(config, Path(folder, "run"))
    return {name: results[name] for name in ("metrics", "baselines")}


def _systems(text: str) -> list[str]:
    names = text.split(",")
    if not set(names) <= set(CONFIGS):
        raise argparse.ArgumentTypeError(f"{text}: choose from {', '.join(CONFIGS)}")
    return names


def add_bfloat16_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--systems", type=_systems, default=list(CONFIGS), help="with commas")
    parser.add_argument("--preset", choices=PRESETS, default="quick")
    parser.add_argument("--float32", action="store_true", help="also train without rounding")


def run_bfloat16(*, systems: list[str], preset: str, float32: bool) -> dict[str, Any]:
    """Each run's metrics, beside its baselines."""
    if jax.default_backend() != "cpu":
        raise SystemExit("the rounding is emulated on a CPU: set JAX_PLATFORMS=cpu")
    results: dict[str, Any] = {}
    for system in systems:
        with bfloat16_products():
            results[system] = {"bfloat16": _train(system, preset, "bfloat16")}
        if float32:
            results[system]["float32"] = _train(system, preset, "float32")
        print(f"{system}: {json.dumps(results[system])}", flush=True)
    return results
