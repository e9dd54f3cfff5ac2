"""Staying in float32, whatever the default of the device and the settings of the program."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.experimental

Function = TypeVar("Function", bound=Callable[..., Any])
_HOME: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.


def in_32_bits(function: Function) -> Function:
    """Runs `function`, and each step of an iterator that it returns, in float32 throughout.

    In 64 bits a seed draws other noise, and new arrays do not match the weights. An accelerator
    would round the factors of products. The settings are the thread's, so work that is handed to
    another thread needs this again.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with _float32():
            result = function(*arguments, **options)
        return _stepped(result) if isinstance(result, Iterator) else result

    return cast(Function, wrapped)


@contextlib.contextmanager
def _float32() -> Iterator[None]:
    with _HOME.enable_x64(False), jax.default_matmul_precision("highest"):
        yield


def _stepped(items: Iterator[Any]) -> Iterator[Any]:
    while True:
        with _float32():
            item = next(items, items)
        if item is items:
            return
        yield item
