"""A GRU's loop, with a gradient written by hand."""

from typing import Any

import jax
import jax.numpy as jnp


def cell(hidden: jax.Array, from_input: jax.Array, from_state: jax.Array) -> tuple[jax.Array, Any]:
    """The next state and the gates, from the input's and the state's [..., 3 · width] products."""
    (to_reset, to_update, to_new), (reset, update, new) = (
        jnp.split(x, 3, axis=-1) for x in (from_input, from_state)
    )
    reset, update = jax.nn.sigmoid(to_reset + reset), jax.nn.sigmoid(to_update + update)
    candidate = jnp.tanh(to_new + reset * new)
    return candidate + update * (hidden - candidate), (reset, update, candidate, new)


def _scan(kernel: jax.Array, bias: jax.Array, first: jax.Array, from_input: jax.Array) -> Any:
    def forwards(hidden: jax.Array, now: jax.Array) -> tuple[jax.Array, Any]:
        hidden, gates = cell(hidden, now, hidden @ kernel + bias[None])
        return hidden, (hidden, gates)

    return jax.lax.scan(forwards, first, from_input)[1]


@jax.custom_vjp
def recur(kernel: jax.Array, bias: jax.Array, first: jax.Array, from_input: jax.Array) -> jax.Array:
    def forwards(hidden: jax.Array, now: jax.Array) -> tuple[jax.Array, jax.Array]:
        hidden = cell(hidden, now, hidden @ kernel + bias[None])[0]
        return hidden, hidden

    return jax.lax.scan(forwards, first, from_input)[1]


def _forward(kernel: jax.Array, bias: jax.Array, first: jax.Array, from_input: jax.Array) -> Any:
    states, gates = _scan(kernel, bias, first, from_input)
    return states, (kernel, jnp.concatenate([first[None], states[:-1]]), gates)


def _backward(saved: Any, states_grad: jax.Array) -> tuple[jax.Array, ...]:
    """The GRU's backward pass. The kernel's gradient is one product, after the loop."""
    kernel, before, gates = saved
    transposed = kernel.T

    def backwards(hidden_grad: jax.Array, now: Any) -> tuple[jax.Array, Any]:
        state_grad, hidden, (reset, update, candidate, new) = now
        hidden_grad = hidden_grad + state_grad
        candidate_grad = hidden_grad * (1 - update) * (1 - candidate**2)
        reset_grad = candidate_grad * new * reset * (1 - reset)
        update_grad = hidden_grad * (hidden - candidate) * update * (1 - update)
        from_state_grad = jnp.concatenate([reset_grad, update_grad, candidate_grad * reset], axis=1)
        return hidden_grad * update + from_state_grad @ transposed, (
            from_state_grad,
            candidate_grad,
        )

    first_grad, (from_state_grad, candidate_grad) = jax.lax.scan(
        backwards, jnp.zeros_like(before[0]), (states_grad, before, gates), reverse=True
    )
    width = kernel.shape[0]
    rows = from_state_grad.reshape(-1, 3 * width)
    from_input_grad = jnp.concatenate([from_state_grad[..., : 2 * width], candidate_grad], axis=2)
    return before.reshape(-1, width).T @ rows, rows.sum(axis=0), first_grad, from_input_grad


recur.defvjp(_forward, _backward)
