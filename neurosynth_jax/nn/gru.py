"""A gated recurrent layer in PyTorch's form, which resets after the recurrent product."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn.temporal import torch_uniform


def cell(hidden: jax.Array, driven: jax.Array, recalled: jax.Array) -> tuple[jax.Array, Any]:
    """The next state and the gates, from the input's and the state's [..., 3 · width] products."""
    (to_reset, to_keep, to_new), (reset, keep, new) = (
        jnp.split(x, 3, axis=-1) for x in (driven, recalled)
    )
    reset, keep = jax.nn.sigmoid(to_reset + reset), jax.nn.sigmoid(to_keep + keep)
    fresh = jnp.tanh(to_new + reset * new)
    return fresh + keep * (hidden - fresh), (reset, keep, fresh, new)


def _scan(kernel: jax.Array, bias: jax.Array, first: jax.Array, driven: jax.Array) -> Any:
    def advance(hidden: jax.Array, now: jax.Array) -> tuple[jax.Array, Any]:
        hidden, gates = cell(hidden, now, hidden @ kernel + bias[None])
        return hidden, (hidden, gates)

    return jax.lax.scan(advance, first, driven)[1]


@jax.custom_vjp
def _recur(kernel: jax.Array, bias: jax.Array, first: jax.Array, driven: jax.Array) -> jax.Array:
    def advance(hidden: jax.Array, now: jax.Array) -> tuple[jax.Array, jax.Array]:
        hidden = cell(hidden, now, hidden @ kernel + bias[None])[0]
        return hidden, hidden

    return jax.lax.scan(advance, first, driven)[1]


def _forward(kernel: jax.Array, bias: jax.Array, first: jax.Array, driven: jax.Array) -> Any:
    states, gates = _scan(kernel, bias, first, driven)
    return states, (kernel, jnp.concatenate([first[None], states[:-1]]), gates)


def _backward(saved: Any, of_states: jax.Array) -> tuple[jax.Array, ...]:
    """The kernel's gradient is one product after the loop, where JAX would add one in each step."""
    kernel, before, gates = saved
    transposed = kernel.T

    def retreat(of_hidden: jax.Array, now: Any) -> tuple[jax.Array, Any]:
        of_state, hidden, (reset, keep, fresh, new) = now
        of_hidden = of_hidden + of_state
        of_fresh = of_hidden * (1 - keep) * (1 - fresh**2)
        of_reset = of_fresh * new * reset * (1 - reset)
        of_keep = of_hidden * (hidden - fresh) * keep * (1 - keep)
        of_recalled = jnp.concatenate([of_reset, of_keep, of_fresh * reset], axis=1)
        return of_hidden * keep + of_recalled @ transposed, (of_recalled, of_fresh)

    of_first, (of_recalled, of_fresh) = jax.lax.scan(
        retreat, jnp.zeros_like(before[0]), (of_states, before, gates), reverse=True
    )
    width = len(kernel)
    rows = of_recalled.reshape(-1, 3 * width)
    of_driven = jnp.concatenate([of_recalled[..., : 2 * width], of_fresh], axis=2)
    return before.reshape(-1, width).T @ rows, rows.sum(axis=0), of_first, of_driven


_recur.defvjp(_forward, _backward)


class Gru(nn.Module):
    """Maps [time, examples, inputs] and a first state [examples, width] to all later states."""

    @nn.compact
    def __call__(self, x: jax.Array, first: jax.Array) -> jax.Array:
        width = first.shape[1]
        driven = nn.Dense(3 * width, name="input")(x.reshape(-1, x.shape[2]))
        kernel = self.param("kernel", torch_uniform, (width, 3 * width))
        bias = self.param("bias", nn.initializers.zeros, (3 * width,))
        return _recur(kernel, bias, first, driven.reshape(*x.shape[:2], -1))


def stacked(x: jax.Array, firsts: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """Inside a compact module: a `Gru` for each of `firsts` [layers, examples, width].

    Returns all states of the top layer, and the last state of each.
    """
    lasts = []
    for layer in range(len(firsts)):
        x = Gru(name=f"gru{layer}")(x, firsts[layer])
        lasts.append(x[-1])
    return x, lasts
