"""Trains each system on a CPU, with products rounded as a TPU rounds them.

python -m benchmarks bfloat16 --json
python -m benchmarks bfloat16 --systems=pcinr,icgan --preset=test --float32
"""

import argparse
import contextlib
import functools
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src.interpreters import mlir  # No public name reads a primitive's lowering rule.
from jax.extend.core import primitives
from jaxlib.mlir.dialects import stablehlo

from neurosynth_jax import train
from neurosynth_jax.training.configs import PRESETS, load_config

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--systems", type=_systems, default=list(CONFIGS), help="with commas")
    parser.add_argument("--preset", choices=PRESETS, default="quick")
    parser.add_argument("--float32", action="store_true", help="also train without rounding")


def run(*, systems: list[str], preset: str, float32: bool) -> dict[str, Any]:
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
