"""Initialisers that NumPy can draw too, and a `Module.init` that makes use of that.

XLA compiles a kernel for each array that a random initialiser fills, which for a deep network
takes far longer than compiling the network.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

Initializer = Callable[..., jax.Array]
_HostDraw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
_ON_HOST: dict[str, _HostDraw] = {}


def _with_host_form(name: str, in_jax: Initializer, on_host: _HostDraw) -> Initializer:
    def draw(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return in_jax(key, shape, dtype)

    def initializer(key: jax.Array, shape: Sequence[int], dtype: Any = jnp.float32) -> jax.Array:
        return compiled(key, tuple(shape), dtype)

    draw.__name__, _ON_HOST[name] = name, on_host  # `draw_weights` finds it by this name.
    compiled = jax.jit(draw, static_argnums=(1, 2))
    return initializer


# PyTorch's default for kernels: uniform within ±1/√(fan-in).
torch_uniform = _with_host_form(
    "torch_uniform",
    nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform"),
    lambda rng, shape: rng.uniform(-1, 1, shape) / math.sqrt(math.prod(shape[:-1])),
)
Linear = functools.partial(nn.Dense, kernel_init=torch_uniform)


@functools.cache
def normal(deviation: float) -> Initializer:
    return _with_host_form(
        f"normal_{deviation}",
        nn.initializers.normal(deviation),
        lambda rng, shape: deviation * rng.standard_normal(shape, np.float32),
    )


def uniform(low: float, high: float) -> Initializer:
    """Draws from [low, high)."""
    return functools.partial(jax.random.uniform, minval=low, maxval=high)


def draw_weights(initialize: Callable[[jax.Array], Any], rng: np.random.Generator) -> Any:
    """What `initialize(key)` gives, as NumPy arrays, mostly without compiling.

    An array that comes straight from `torch_uniform` or `normal` is drawn from `rng`, and a
    constant is filled in. JAX computes all others, so that any initialiser is honoured.
    """
    key = jax.random.key(rng.spawn(1)[0].integers(2**31))
    traced = jax.jit(initialize).trace(key)
    jaxpr = getattr(traced.jaxpr, "jaxpr", traced.jaxpr)
    makers = {id(out): equation for equation in jaxpr.eqns for out in equation.outvars}
    leaves = [_on_host(makers.get(id(out)), out.aval, rng) for out in jaxpr.outvars]
    if rest := [index for index, leaf in enumerate(leaves) if leaf is None]:

        def compute(key: jax.Array) -> list[jax.Array]:
            computed = jax.tree.leaves(initialize(key))
            return [computed[index] for index in rest]

        for index, leaf in zip(rest, jax.jit(compute)(key), strict=True):
            leaves[index] = np.asarray(leaf)
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), leaves)


def _on_host(equation: Any, kind: Any, rng: np.random.Generator) -> np.ndarray | None:
    if equation is None:
        return None
    if draw := _ON_HOST.get(equation.params.get("name")):
        return draw(rng, kind.shape).astype(kind.dtype)
    if equation.primitive.name == "broadcast_in_dim" and hasattr(equation.invars[0], "val"):
        return np.full(kind.shape, equation.invars[0].val, kind.dtype)
    return None


def shapes_of(initialize: Callable[[jax.Array], Any]) -> Any:
    """The shapes that `initialize(key)` gives. Even the key is only traced, so nothing compiles."""
    return jax.eval_shape(lambda: initialize(jax.random.key(0)))


def zeros_like(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
