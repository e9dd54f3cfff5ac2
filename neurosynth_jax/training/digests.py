"""Digests of values and of code, so that a run can notice that they have changed."""

import functools
import hashlib
import inspect
import re
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from neurosynth_jax.training.checkpoints import to_numpy

_PLAIN = (int, float, complex, str, bytes, type(None), np.ndarray, np.generic, jax.Array)
# These leave the steps that were taken as they are.
_COSMETIC = ("evaluate", "preview", "instrument", "title", "ranges")


def of_trace(function: Callable[..., Any], *arguments: Any) -> str:
    """Changes with any operation or constant, and not with names. Another JAX may change it."""
    return of_values(jax.make_jaxpr(function)(*arguments))


def of_values(values: Any) -> str:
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


def of_code(thing: Any) -> str:
    """Changes with a function or class, and with what it uses of its own package.

    Unlike a trace, it is the same on every machine. Another Python may change it.
    """
    home = _package(getattr(thing, "func", thing))
    return of_values(list(_code_tokens(thing, home, set())))


def _package(thing: Any) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


def _code_tokens(thing: Any, home: str, seen: set[int]) -> Iterator[Any]:
    if isinstance(thing, _PLAIN):
        yield thing
        return
    for part in () if id(thing) in seen else _code_parts(thing, home):
        if callable(thing):
            seen.add(id(thing))
        yield from _code_tokens(part, home, seen)


def _code_parts(thing: Any, home: str) -> list[Any]:
    if isinstance(thing, list | tuple | dict):
        return list(thing.items() if isinstance(thing, dict) else thing)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    for wrapped in ("__wrapped__", "__func__", "fget", "func"):
        if not isinstance(thing, type) and (inner := getattr(thing, wrapped, None)):
            return [inner]
    if _package(thing) != home:
        return [str(getattr(thing, "__qualname__", ""))]
    if isinstance(thing, types.FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        used = [thing.__globals__.get(name) for name in _names(thing.__code__)]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used]
    own = {
        name: x
        for name, x in getattr(thing, "__dict__", {}).items()
        if name in ("__call__", "__init__") or not (name.startswith("__") or name in _COSMETIC)
    }
    return [own, thing.__bases__ if inspect.isclass(thing) else type(thing)]


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]
