"""A layer's matrix product, [rows, inputs] by [inputs, outputs], with gradients that suit a CPU.

The kernel's gradient is xᵀg, and XLA's fastest routines take no transposed left factor. So these
make a transposed copy of x, which costs less than it saves.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.experimental import layout

Product = Callable[[jax.Array, jax.Array, Any], jax.Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def product(x: jax.Array, kernel: jax.Array, precision: Any = None) -> jax.Array:
    """`jnp.matmul`."""
    return jnp.matmul(x, kernel, precision=precision)


def _product_jvp(precision: Any, factors: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
    (x, kernel), (of_x, of_kernel), terms = factors, changes, []
    if not isinstance(of_x, SymbolicZero):
        terms.append(jnp.matmul(of_x, kernel, precision=precision))
    if not isinstance(of_kernel, SymbolicZero):
        # Without the barrier, the compiler would fold the copy back into the product.
        columns = jax.lax.optimization_barrier(x.T)
        terms.append(jnp.tensordot(columns, of_kernel, axes=(0, 0), precision=precision))
    y = product(x, kernel, precision)
    return y, functools.reduce(jnp.add, terms or [jnp.zeros_like(y)])


product.defjvp(_product_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def product_with_bfloat16_gradient(x: jax.Array, kernel: jax.Array, precision: Any) -> jax.Array:
    """The same value. The factors of its gradient are rounded, and it has no forward derivative."""
    return jnp.matmul(x, kernel, precision=precision)


def _forward(x: jax.Array, kernel: jax.Array, precision: Any) -> tuple[jax.Array, Any]:
    return jnp.matmul(x, kernel, precision=precision), (x, kernel)


def _backward(_: Any, factors: Any, of_y: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, kernel, of_y = (a.astype(jnp.bfloat16) for a in (*factors, of_y))
    # If XLA is left to choose the layout of a transpose, it goes back to float32.
    columns = layout.with_layout_constraint(x.T, layout.Layout((0, 1)))
    return (
        jnp.tensordot(of_y, kernel, axes=(1, 1), preferred_element_type=jnp.float32),
        jnp.matmul(columns, of_y, preferred_element_type=jnp.float32),
    )


product_with_bfloat16_gradient.defvjp(_forward, _backward)
