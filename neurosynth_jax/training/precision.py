"""`train.precision`: what the factors of a step's matrix products are rounded to.

Sums, weights and optimiser states are always float32, and so is a product that names a precision.
"""

from typing import Any

import jax
from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.dsp.arrays import BFLOAT16
from neurosynth_jax.errors import unknown
from neurosynth_jax.io.process import cpu_multiplies_bfloat16
from neurosynth_jax.training.configs import flatten

_OF_PRODUCTS = {"float32": "highest", "bfloat16": BFLOAT16}
_FIRST_GPU = 8.0  # NVIDIA's compute capability from which tensor cores take bfloat16.


def check(precision: str) -> None:
    if precision not in (known := ("auto", *_OF_PRODUCTS)):
        raise unknown("train.precision", precision, known)


def choose(config: ConfigDict, system: Any) -> str:
    """The config's precision, or what `auto` means for a `System` on this device."""
    if config.train.precision != "auto":
        return config.train.precision
    device = jax.local_devices()[0]
    # A part from outside may multiply time, which bfloat16 would ruin.
    is_ours = not parts.outside_parts(flatten(config).values())
    gains = device.platform in system.bfloat16_platforms(config) and multiplies_bfloat16(device)
    return "bfloat16" if is_ours and gains else "float32"


def multiplies_bfloat16(device: Any) -> bool:
    if device.platform == "cpu":
        return cpu_multiplies_bfloat16()
    capability = str(getattr(device, "compute_capability", ""))
    return not capability[:1].isdigit() or float(capability) >= _FIRST_GPU


def products_in(precision: str) -> Any:
    """A context for tracing."""
    return jax.default_matmul_precision(_OF_PRODUCTS[precision])
