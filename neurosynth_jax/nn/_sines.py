"""Sine layers under FiLM, in the form that suits each platform. `plain_sine` is the equation.

A kernel's gradient is xᵀg, and XLA's fastest routines take no transposed left factor. So these
make a transposed copy of x, which costs less than it saves.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.experimental import layout

from neurosynth_jax.compilation import by_platform
from neurosynth_jax.dsp.sine import polynomial_sine

Affine: TypeAlias = Any  # These two are of `siren`, which imports this module.
Film: TypeAlias = Any
# These products become phases, which an accelerator's default of bfloat16 would turn to noise.
EXACT = jax.lax.Precision.HIGHEST
Product = Callable[[jax.Array, jax.Array, Any], jax.Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def product(x: jax.Array, kernel: jax.Array, precision: Any = None) -> jax.Array:
    """`jnp.matmul`."""
    return jnp.matmul(x, kernel, precision=precision)


def _product_jvp(precision: Any, factors: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, kernel), (dx, dkernel), terms = factors, tangents, []
    if not isinstance(dx, SymbolicZero):
        terms.append(jnp.matmul(dx, kernel, precision=precision))
    if not isinstance(dkernel, SymbolicZero):
        # Without the barrier, the compiler would fold the copy back into the product.
        columns = jax.lax.optimization_barrier(x.T)
        terms.append(jnp.tensordot(columns, dkernel, axes=(0, 0), precision=precision))
    y = product(x, kernel, precision)
    return y, functools.reduce(jnp.add, terms or [jnp.zeros_like(y)])


product.defjvp(_product_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def product_with_bfloat16_gradient(x: jax.Array, kernel: jax.Array, precision: Any) -> jax.Array:
    """The same value. The factors of its gradient are rounded, and it has no forward derivative."""
    return jnp.matmul(x, kernel, precision=precision)


def _forward(x: jax.Array, kernel: jax.Array, precision: Any) -> tuple[jax.Array, Any]:
    return jnp.matmul(x, kernel, precision=precision), (x, kernel)


def _backward(_: Any, factors: Any, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, kernel, dy = (a.astype(jnp.bfloat16) for a in (*factors, dy))
    # If XLA is left to choose the layout of a transpose, it goes back to float32.
    columns = layout.with_layout_constraint(x.T, layout.Layout((0, 1)))
    return (
        jnp.tensordot(dy, kernel, axes=(1, 1), preferred_element_type=jnp.float32),
        jnp.matmul(columns, dy, preferred_element_type=jnp.float32),
    )


product_with_bfloat16_gradient.defvjp(_forward, _backward)


def film_sine(x: jax.Array, layer: Affine, film: Film, omega: float) -> jax.Array:
    """sin((ω₀ + γ)·(xW + b) + β) for one sound: [points, inputs] to [points, outputs]."""
    return by_platform(x, layer, omega + film.gamma, film.beta, cpu=folded_sine, default=plain_sine)


def film_sines(
    x: jax.Array, layers: Sequence[Affine], film: Film, omega: float, multiply: Product = product
) -> jax.Array:
    """`film_sine` through each of some layers of one shape: [points, width] to the same."""

    def unrolled(x: jax.Array, layers: Sequence[Affine], film: Film) -> jax.Array:
        for layer in layers:
            x = folded_sine(x, layer, omega + film.gamma, film.beta, multiply)
        return x

    if not layers:
        return x
    looped = functools.partial(looped_sines, omega=omega)
    return by_platform(x, layers, film, cpu=unrolled, default=looped)


def looped_sines(x: jax.Array, layers: Sequence[Affine], film: Film, omega: float) -> jax.Array:
    """`film_sines` as a loop, since a TPU's compiler takes long over each layer that it sees."""

    def step(x: jax.Array, layer: Affine) -> tuple[jax.Array, None]:
        return plain_sine(x, layer, omega + film.gamma, film.beta), None

    return jax.lax.scan(step, x, jax.tree.map(lambda *parts: jnp.stack(parts), *layers))[0]


def plain_sine(x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array) -> jax.Array:
    return jnp.sin(scale[None] * layer(x) + shift[None])


def folded_sine(
    x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array, multiply: Product = product
) -> jax.Array:
    """`plain_sine` with the modulation moved into the weights, which spares a pass over x."""
    turns_per_unit = scale / math.tau
    offset_turns = turns_per_unit * layer.bias + shift / math.tau
    # The offset is hundreds of turns; whole ones would only cost the sum its precision.
    kernel, bias = layer.kernel * turns_per_unit[None], offset_turns - jnp.round(offset_turns)
    turns = x * kernel if len(kernel) == 1 else multiply(x, kernel, EXACT)
    return polynomial_sine(turns + bias[None])
