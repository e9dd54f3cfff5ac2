"""A digest of what a function computes, so that a run can notice changed code."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from neurosynth_jax.training.checkpoints import to_numpy


def digest_of_trace(function: Callable[..., Any], *arguments: Any) -> str:
    """Changes with any operation or constant, and not with names. Another JAX may change it."""
    return digest_of_values(jax.make_jaxpr(function)(*arguments))


def digest_of_values(values: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(values):
        digest.update(token if isinstance(token, bytes) else f"{token};".encode())
    return digest.hexdigest()[:16]


def _tokens(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        jaxpr = getattr(value, "jaxpr", value)
        yield from _tokens(getattr(value, "consts", ()))
        numbers = {var: n for n, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operands(atoms: Any) -> Iterator[Any]:
            return _tokens([x.val if hasattr(x, "val") else numbers[x] for x in atoms])

        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from operands(equation.invars)
            yield from _tokens([x for name, x in sorted(equation.params.items()) if name != "name"])
            numbers.update((var, len(numbers)) for var in equation.outvars)
        yield from operands(jaxpr.outvars)
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _tokens(item)
    elif hasattr(value, "shape") and hasattr(value, "__array__") and not isinstance(value, type):
        array = to_numpy(value)
        yield from (array.dtype, array.shape, np.ascontiguousarray(array).tobytes())
    elif not (callable(value) or hasattr(value, "call_wrapped")):  # Such as a derivative's rule.
        yield re.sub("0x[0-9a-f]+", "", str(value))
