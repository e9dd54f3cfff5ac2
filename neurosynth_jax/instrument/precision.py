"""Keeping instruments in 32 bits in a program that has switched on `jax_enable_x64`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.experimental

Function = TypeVar("Function", bound=Callable[..., Any])
_HOME: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.


def in_32_bits(function: Function) -> Function:
    """Runs `function`, and each step of an iterator that it returns, in JAX's default precision.

    In 64 bits a seed draws other noise, and new arrays do not match the weights. The setting is
    the thread's, so work that is handed to another thread needs this again.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with _HOME.enable_x64(False):
            result = function(*arguments, **options)
        return _stepped(result) if isinstance(result, Iterator) else result

    return cast(Function, wrapped)


def _stepped(items: Iterator[Any]) -> Iterator[Any]:
    while True:
        with _HOME.enable_x64(False):
            item = next(items, items)
        if item is items:
            return
        yield item
