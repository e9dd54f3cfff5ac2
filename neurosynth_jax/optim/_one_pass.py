"""One forward pass of a generator for both of a GAN's losses. XLA would run it twice."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax

_is_elsewhere = contextvars.ContextVar("is_elsewhere", default=False)


def once(
    function: Callable[[Any], Any], params: dict[str, Any], *networks: str
) -> Callable[[Any], Any]:
    """`function`, which reads these `networks` alone, for calls while they are as in `params`."""

    def own(params: dict[str, Any]) -> dict[str, Any]:
        return {name: params[name] for name in networks}

    output, pullback = jax.vjp(function, own(params))
    again = jax.custom_vjp(lambda _: output)
    again.defvjp(lambda _: (output, None), lambda _, cotangent: pullback(cotangent))
    return lambda params: (function if _is_elsewhere.get() else again)(own(params))


@contextlib.contextmanager
def elsewhere() -> Iterator[None]:
    """For an optimiser that tries other parameters, as a line search does."""
    token = _is_elsewhere.set(True)
    try:
        yield
    finally:
        _is_elsewhere.reset(token)
