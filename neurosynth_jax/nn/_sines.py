"""Sine layers under FiLM, in the form that suits each platform. `plain_sine` is the equation.

A kernel's gradient is xᵀg, and XLA's fastest routines take no transposed left factor. So these
make a transposed copy of x, which costs less than it saves.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.experimental import layout

from neurosynth_jax.compilation import by_platform
from neurosynth_jax.dsp.arrays import BFLOAT16
from neurosynth_jax.dsp.sine import polynomial_sine

Affine: TypeAlias = Any  # These two are of `siren`, which imports this module.
Film: TypeAlias = Any
# These products become phases, which an accelerator's default of bfloat16 would turn to noise.
EXACT = jax.lax.Precision.HIGHEST
_SUMMED: Any = {"precision": "default", "preferred_element_type": jnp.float32}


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


@jax.custom_vjp
def rounded_product(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """`jnp.matmul` of bfloat16 factors, forwards and backwards. It has no forward derivative."""
    return _forward(x, kernel)[0]


def _forward(x: jax.Array, kernel: jax.Array) -> tuple[jax.Array, Any]:
    factors = x.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16)
    return jnp.matmul(*factors, **_SUMMED), factors


def _backward(factors: Any, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    (x, kernel), dy = factors, dy.astype(jnp.bfloat16)
    # If XLA is left to choose the layout of a transpose, it goes back to float32.
    columns = layout.with_layout_constraint(x.T, layout.Layout((0, 1)))
    return jnp.tensordot(dy, kernel, axes=(1, 1), **_SUMMED), jnp.matmul(columns, dy, **_SUMMED)


rounded_product.defvjp(_forward, _backward)


def film_sine(x: jax.Array, layer: Affine, film: Film, omega: float) -> jax.Array:
    """sin((ω₀ + γ)·(xW + b) + β) for one sound: [points, inputs] to [points, outputs]."""
    return by_platform(x, layer, omega + film.gamma, film.beta, tpu=plain_sine, default=folded_sine)


def film_sines(x: jax.Array, layers: Sequence[Affine], film: Film, omega: float) -> jax.Array:
    """`film_sine` through some layers of one shape. These may be rounded to bfloat16."""
    is_rounded = jax.config.jax_default_matmul_precision == BFLOAT16  # type: ignore[attr-defined]

    def unrolled(rounded: Any, x: jax.Array, layers: Sequence[Affine], film: Film) -> jax.Array:
        for layer in layers:
            x = (rounded if is_rounded else folded_sine)(x, layer, omega + film.gamma, film.beta)
        return x

    if not layers:
        return x
    precision = BFLOAT16 if is_rounded else EXACT
    return by_platform(
        x,
        layers,
        film,
        cpu=functools.partial(unrolled, rounded_sine),
        tpu=functools.partial(looped_sines, omega=omega, precision=precision),
        default=functools.partial(unrolled, narrow_sine),
    )


def looped_sines(
    x: jax.Array, layers: Sequence[Affine], film: Film, omega: float, precision: Any = EXACT
) -> jax.Array:
    """`film_sines` as a loop, since a TPU's compiler takes long over each layer that it sees."""

    def step(x: jax.Array, layer: Affine) -> tuple[jax.Array, None]:
        return plain_sine(x, layer, omega + film.gamma, film.beta, precision), None

    return jax.lax.scan(step, x, jax.tree.map(lambda *parts: jnp.stack(parts), *layers))[0]


def plain_sine(
    x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array, precision: Any = EXACT
) -> jax.Array:
    summed = jnp.matmul(x, layer.kernel, precision=precision) + layer.bias[None]
    return jnp.sin(scale[None] * summed + shift[None])


def folded_sine(x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """`plain_sine` with the modulation moved into the weights, which spares a pass over x."""
    turns_per_unit, offset_turns = _in_turns(layer, scale, shift)
    kernel = layer.kernel * turns_per_unit
    return polynomial_sine(
        (x * kernel if len(kernel) == 1 else product(x, kernel, EXACT)) + offset_turns
    )


def rounded_sine(x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """`plain_sine` with bfloat16 factors. All sounds share the rounded weights."""
    turns_per_unit, offset_turns = _in_turns(layer, scale, shift)
    return polynomial_sine(rounded_product(x, layer.kernel) * turns_per_unit + offset_turns)


def narrow_sine(x: jax.Array, layer: Affine, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """`folded_sine` that stores only bfloat16, since a GPU's time goes to reading and writing."""
    turns_per_unit, offset_turns = _in_turns(layer, scale, shift)
    factors = x.astype(jnp.bfloat16), (layer.kernel * turns_per_unit).astype(jnp.bfloat16)
    # The backward pass then keeps the narrow product, and not a float32 cosine.
    sine = jax.checkpoint(lambda turns, offset: polynomial_sine(turns + offset), prevent_cse=False)
    return sine(jnp.matmul(*factors, precision="default"), offset_turns)


def _in_turns(layer: Affine, scale: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[1, outputs] each: what multiplies xW, and what is added to that."""
    turns_per_unit = scale / math.tau
    offset_turns = turns_per_unit * layer.bias + shift / math.tau
    # The offset is hundreds of turns; whole ones would only cost the sum its precision.
    return turns_per_unit[None], (offset_turns - jnp.round(offset_turns))[None]
