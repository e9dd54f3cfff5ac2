"""Weight normalisation (Salimans and Kingma, 2016): each unit's weights as direction × length."""

from typing import Any

from flax import traverse_util

from neurosynth_jax.dsp.arrays import namespace


def lengths_of(kernel: Any) -> Any:
    """The norm of each output's weights, for a kernel [..., outputs]."""
    return namespace(kernel).sqrt((kernel**2).reshape(-1, kernel.shape[-1]).sum(axis=0))


def weight_norm(direction: Any, length: Any) -> Any:
    scale = length.reshape(-1) / lengths_of(direction)
    return direction * scale.reshape(*[1] * (direction.ndim - 1), -1)


def with_gains(params: Any) -> Any:
    """For training any network under weight normalisation: a `gain` beside each kernel."""
    flat = traverse_util.flatten_dict(params)
    gains = {(*key[:-1], "gain"): lengths_of(x) for key, x in flat.items() if key[-1] == "kernel"}
    return traverse_util.unflatten_dict(flat | gains)


def without_gains(params: Any) -> Any:
    """The plain parameters that those of `with_gains` stand for."""
    flat = traverse_util.flatten_dict(params)
    for key in [key for key in flat if key[-1] == "kernel"]:
        flat[key] = weight_norm(flat[key], flat.pop((*key[:-1], "gain")))
    return traverse_util.unflatten_dict(flat)
