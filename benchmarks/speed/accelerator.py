"""Each system's training step on the default device, and PCINR's against the authors' package."""

import argparse
import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from benchmarks.harness import eager_and_compiled, lead
from benchmarks.speed.pcinr import Case, pigan
from benchmarks.speed.tpu import bytes_per_chip
from benchmarks.speed.tpu_programs import SYSTEMS, Step
from neurosynth_jax.training import loop

_CALLS = 3


def _measure(step: Step) -> dict[str, float]:
    device, at_once = jax.devices()[:1], loop.steps_at_once()
    state, batch = jax.device_put((loop.on_host(step.state), step.batch), device[0])
    if at_once == 1:
        update, inputs = loop.parallelize(step.update, device), (batch, 0, 0)
    else:
        update = loop.parallelize_many(step.update, device)
        inputs = [batch] * at_once, 0, 0, at_once  # type: ignore[assignment]
    start = time.perf_counter()
    compiled = update.lower(state, *inputs).compile()
    compile_seconds, ends = time.perf_counter() - start, []
    for _ in range(_CALLS + 1):
        state, _ = jax.block_until_ready(compiled(state, *inputs))
        ends.append(time.perf_counter())
    alone = float(np.median(np.diff(ends))) / at_once

    # The real loop, which also makes each batch and sends it.
    stage = dataclasses.replace(step.stage, steps=(2 * _CALLS + 1) * at_once)
    size, ends = len(jax.tree.leaves(batch)[0]), []
    for *_, metrics in loop.take_steps(step.state, [stage], size, seed=0, at_once=at_once):
        if not ends:
            jax.block_until_ready(metrics)
            ends.append(time.perf_counter())
    jax.block_until_ready(metrics)
    whole = (time.perf_counter() - ends[0]) / (stage.steps - at_once)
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--preset", default="paper")
    parser.add_argument(
        "--peer",
        choices=("own", "installed", "none"),
        default="own",
        help="PyTorch and inr-collection: in an environment of their own, or already in this one",
    )


def run(*, systems: Sequence[str], preset: str, peer: str) -> dict[str, Any]:
    steps, ratios = {}, {}
    if peer != "none" and jax.default_backend() != "tpu":  # First, while the device has room.
        ratios = _against_pigan(128 if preset == "paper" else 4, installed=peer == "installed")
    for system in systems:
        for step in SYSTEMS[system](preset):
            if isinstance(step, Step):
                steps[name := f"{system}: {step.name}"] = measured = _measure(step)
                print(name, measured, flush=True)
    return {"device": jax.devices()[0].device_kind, "steps": steps, "ratios": ratios}
